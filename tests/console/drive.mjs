// Uses the console as an operator would. The test that runs it makes the traffic.

import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { setTimeout as sleep } from "node:timers/promises";

const puppeteer = createRequire(new URL("../../target/tools/npm/", import.meta.url))(
  "puppeteer-core",
);
const [executablePath, node, adminToken, publisherToken] = process.argv.slice(2);
const MARKUP = "<img src=x onerror=alert(1)>";

// Chromium's sandbox refuses to run as root.
const args = [
  "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  ...(process.getuid() ? [] : ["--no-sandbox"]),
];
const browser = await puppeteer.launch({ executablePath, args, pipe: true });
const page = await browser.newPage();
page.setDefaultTimeout(60_000);
await page.setViewport({ width: 1280, height: 900 });

const [complaints, requests, sockets] = [[], [], []];
page.on("pageerror", (error) => complaints.push(error.message));
page.on(
  "console",
  (line) => /Content Security|Trusted/.test(line.text()) && complaints.push(line.text()),
);
page.on("request", (request) => requests.push(request.url()));
const protocol = await page.createCDPSession();
await protocol.send("Network.enable");
protocol.on("Network.webSocketCreated", () => sockets.push(Date.now()));

const shows = (id, text) =>
  page.waitForFunction(
    (id, text) => document.getElementById(id).textContent.includes(text),
    {},
    id,
    text,
  );
const column = (index) =>
  page.$$eval(`#tail td:nth-child(${index})`, (cells) => cells.map((cell) => cell.textContent));
const post = (path, body) =>
  fetch(node + path, {
    method: "POST",
    headers: { authorization: `Token ${publisherToken}` },
    body: JSON.stringify(body),
  });
const signIn = async (token) => {
  await page.type("#token", token);
  await page.keyboard.press("Enter");
};
const screenshot = async (name) => {
  const folder = process.env.CONSOLE_SCREENSHOTS;
  if (folder) await page.screenshot({ path: `${folder}/${name}.png`, fullPage: true });
};

const response = await page.goto(`${node}/console/`);
const policy = response.headers()["content-security-policy"];
assert.match(policy, /^default-src 'none'; script-src 'sha256-[^']+';/);
assert.match(policy, /require-trusted-types-for 'script'/);
await signIn("wrong");
await shows("refusal", "does not know this token");
await screenshot("refused");
// Longer than the first retry would take.
await sleep(1500);
assert.equal(sockets.length, 1);

await signIn(adminToken);
await shows("state", "Live");
await shows("nodes", "flagcast-1");
await shows("environments", "production");
await shows("environments", "new_checkout");
await shows("mirrors", "current");
await shows("tail", "plan=pro");
await shows("stats", "in all");
await page.waitForSelector("#chart rect.mean");
if (process.env.CONSOLE_SCREENSHOTS) await sleep(100_000);
await screenshot("wide");
await page.setViewport({ width: 390, height: 800 });
assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
await screenshot("narrow");

page.on("dialog", (dialog) => dialog.accept());
await shows("environments", "48 of 48 in");
await page.$eval("#environments [data-label=staging]", (button) => button.click());
await shows("announced", "Announced to staging");
await page.waitForFunction(() =>
  /all flags \d+ s ago 12 of 12/.test(document.getElementById("environments").textContent),
);
await page.$eval("#announce-all", (button) => button.click());
await shows("announced", "Announced to 4 environments");

console.log("fail the flag API");
await shows("mirrors", "it answered 502");
await page.waitForFunction(
  () => parseInt(document.querySelector("#mirrors .number").textContent, 10) > 2,
);

await post("/stream/tail/events", [{ flag: MARKUP, value: MARKUP, ctx: MARKUP, reason: MARKUP }]);
await post("/sse/environments/%3Cb%3Ex/queue-change", { updated_at: 1, flag_key: MARKUP });
await shows("tail", MARKUP);
await shows("environments", MARKUP);
assert.equal(await page.$("main img, main b"), null);

await page.type("#flags", "new_checkout");
await page.click("label:has([value=targeting])");
await page.waitForFunction(() => {
  const rows = [...document.querySelectorAll("#tail tr")];
  return rows.length > 0 && rows.every((row) => /new_checkouttruetargeting/.test(row.textContent));
});

await page.click("#pause");
const tick = async (flag) => {
  await post("/sse/environments/clock/queue-change", { updated_at: 1, flag_key: flag });
  await shows("environments", flag);
};
await tick("paused");
const marked = (ctx) =>
  post("/stream/tail/events", [{ flag: "new_checkout", reason: "targeting", ctx }]);
await marked("during the pause");
await page.click("#pause");
await tick("resumed");
await marked("after the pause");
await shows("tail", "after the pause");
assert.ok(!(await column(5)).includes("during the pause"));

console.log("stop the node");
for (const seconds of [1, 2, 4, 8, 16]) await shows("state", `again in ${seconds} s`);
await screenshot("lost");
console.log("start the node");
await shows("state", "Live");

assert.deepEqual(complaints, []);
assert.deepEqual(
  requests.filter((url) => !url.startsWith(node) && !url.startsWith("data:")),
  [],
);
await browser.close();
