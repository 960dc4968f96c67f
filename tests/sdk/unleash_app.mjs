// Prints a flag's state whenever it differs, for a minute at most.
import { createRequire } from "node:module";

const require = createRequire(new URL("../../target/tools/npm/", import.meta.url));
const { initialize } = require("unleash-client");

const [url, token, mode] = process.argv.slice(2);
const client = initialize({
  url,
  appName: `node-${mode}`,
  customHeaders: { Authorization: token },
  refreshInterval: 1000,
  experimentalMode: mode === "streaming" ? { type: mode } : undefined,
});

let [shown, count] = [undefined, 0];
client.on("error", console.error);
client.on("changed", () => {
  const state = client.isEnabled("dark-mode", { userId: "u1" }) ? "on" : "off";
  if (state !== shown) console.log(`${count++}: ${state}`);
  shown = state;
});
setTimeout(() => process.exit(), 60_000);
