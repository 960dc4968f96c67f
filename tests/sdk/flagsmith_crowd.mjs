// Logs in `user-0` and onwards with Flagsmith's JavaScript SDK. It prints how many hold which flags
// whenever that differs, for five minutes at most.
import { createRequire } from "node:module";

const require = createRequire(new URL("../../target/tools/npm/", import.meta.url));
const [key, count, ...nodes] = process.argv.slice(2);
const BALANCER = "http://balancer.invalid/";

// As a load balancer: the nodes take turns, and one that refuses a connection is passed over.
let turn = 0;
async function balanced(url, options) {
  for (let tries = 1; ; tries++) {
    try {
      return await fetch(`${url}`.replace(BALANCER, `${nodes[turn++ % nodes.length]}/`), options);
    } catch (error) {
      if (error.cause?.code !== "ECONNREFUSED" || tries > 100) throw error;
    }
  }
}

globalThis.EventSource = class extends require("eventsource").EventSource {
  constructor(url) {
    super(url, { fetch: balanced });
  }
};
const { createFlagsmithInstance } = require("@flagsmith/flagsmith");
// The SDK opens its stream only in a browser.
globalThis.window = {};

const clients = Array.from({ length: Number(count) }, (_, number) => {
  const client = createFlagsmithInstance();
  const options = {
    environmentID: key,
    api: `${BALANCER}api/v1/`,
    eventSourceUrl: BALANCER,
    realtime: true,
    fetch: balanced,
    AsyncStorage: { getItem: async () => null, setItem: async () => {} },
    identity: `user-${number}`,
    traits: { theme: "dark" },
  };
  client.init(options).catch(console.error);
  return client;
});

// An event that comes during a refetch is dropped, so tests wait for the last to end.
function describe(client) {
  const flags = Object.entries(client.getAllFlags() ?? {}).sort();
  const texts = flags.map(([name, flag]) => `${name}=${flag.value ?? flag.enabled}`);
  return client.isLoading ? "loading" : texts.join(", ");
}

let shown;
setInterval(() => {
  const tally = {};
  for (const state of clients.map(describe).sort()) tally[state] = (tally[state] ?? 0) + 1;
  if (JSON.stringify(tally) !== shown) console.log(JSON.stringify(tally));
  shown = JSON.stringify(tally);
}, 20);
process.on("unhandledRejection", console.error);
setTimeout(() => process.exit(), 300_000);
