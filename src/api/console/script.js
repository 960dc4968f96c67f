/**
 * @typedef {{environment: string, label: string}} Named
 * @typedef {{done: boolean, owed: number, written: number, ended: number, waiting: number,
 *   waiting_for_flag_api: number, seconds_to_last: number | null, nodes_silent: string[]}} Reach
 * @typedef {Named & {id: string, ts: string, flag: string | null, action: string,
 *   reach: Reach | null}} Change
 * @typedef {{count: number, sum: number, buckets: [number, number][]}} Histogram
 * @typedef {{mirror: string, label: string | null, has_copy: boolean, age_seconds: number,
 *   polling: boolean, without_store: boolean, fault: {cause: string, detail?: string} | null}} Mirror
 * @typedef {{node: string, host: string | null, version: string, streams: number,
 *   store_up: boolean, environments: (Named & {clients: number})[], delivery: Histogram,
 *   mirrors: Mirror[]}} Report
 * @typedef {{type: "overview", node: string, nodes: Report[], changes: Change[]}} Overview
 * @typedef {{type: "eval", ts: string, flag: string, reason: string, ms: number, actor: string,
 *   value: unknown, ctx: string}} Eval
 * @typedef {Overview | Eval | {type: "backfill", events: Eval[]}
 *   | {type: "stats", total: number, rate: number, dropped: number}} Message
 */

const RETRY_SECONDS = [1, 2, 4, 8, 16];
// An overview comes every second, so this much silence means a dead link.
const SILENCE_MS = 6000;
const CHART_SECONDS = 120;
const TAIL_ROWS = 200;
const CHANGES_PER_ROW = 5;
const REASONS = ["default", "targeting", "rollout", "override", "environment_override", "disabled"];
const BASE_URL = location.origin + location.pathname.replace(/console\/*$/, "");

/** @param {string} id */
const byId = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));

/**
 * All text from outside goes through here, and never becomes markup.
 * @param {string} tag
 * @param {string | (Node | string)[]} content
 */
function make(tag, content, className = "") {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...[content].flat());
  return element;
}

/** @param {number} value */
const count = (value) => value.toLocaleString("en");

/** @param {number} seconds */
function duration(seconds) {
  const [value, unit] = seconds < 1 ? [seconds * 1000, "ms"] : [seconds, "s"];
  return `${Number(value.toPrecision(3))} ${unit}`;
}

/** @param {number} seconds */
function age(seconds) {
  if (seconds < 100) return `${Math.max(0, Math.floor(seconds))} s`;
  return seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

/** @param {string} time */
const ago = (time) => `${age((Date.now() - Date.parse(time)) / 1000)} ago`;

// The connection

/** @type {WebSocket | null} */
let socket = null;
let timer = 0;
let failures = 0;

/** @param {string} state @param {string} text */
function showState(state, text) {
  byId("state").dataset.state = state;
  byId("state").textContent = text;
  byId("board").classList.toggle("stale", state !== "live");
}

function disconnect() {
  clearTimeout(timer);
  if (socket) socket.onopen = socket.onmessage = socket.onclose = null;
  socket?.close();
  socket = null;
}

/** @param {string} refusal */
function signOut(refusal) {
  disconnect();
  sessionStorage.removeItem("token");
  showState(refusal ? "refused" : "signed-out", refusal ? "Token refused" : "Not connected");
  byId("refusal").textContent = refusal;
  byId("board").hidden = byId("sign-out").hidden = true;
  byId("sign-in").hidden = false;
  byId("token").focus();
}

/** @param {string} token */
function connect(token) {
  disconnect();
  showState("connecting", "Connecting…");
  sessionStorage.setItem("token", token);
  const url = `${BASE_URL}stream/tail?token=${encodeURIComponent(token)}`;
  const lost = () => reconnect(token, url);
  const awaitMessage = () => {
    clearTimeout(timer);
    timer = setTimeout(lost, SILENCE_MS);
  };
  socket = new WebSocket(url.replace("http", "ws"));
  socket.onclose = lost;
  socket.onopen = () => {
    failures = 0;
    showState("live", "Live");
    byId("sign-in").hidden = true;
    byId("board").hidden = byId("sign-out").hidden = false;
    startTail();
  };
  socket.onmessage = ({ data }) => {
    awaitMessage();
    showMessage(JSON.parse(data));
  };
  awaitMessage();
}

/** @param {string} token @param {string} url */
async function reconnect(token, url) {
  disconnect();
  const seconds = RETRY_SECONDS[Math.min(failures++, RETRY_SECONDS.length - 1)];
  showState("lost", `Disconnected. Trying again in ${seconds} s`);
  const retry = setTimeout(() => connect(token), seconds * 1000);
  timer = retry;
  // A browser does not tell why a handshake failed. A plain request gets the same refusal.
  const status = await fetch(url).then(
    (answer) => answer.status,
    () => 0,
  );
  if (sessionStorage.getItem("token") !== token) return;
  if (status === 401) signOut("The node does not know this token.");
  if (status === 403) signOut("This is not the admin token.");
}

/** @param {object} message */
function send(message) {
  if (socket?.readyState === WebSocket.OPEN) socket.send(JSON.stringify(message));
}

/** @param {Message} message */
function showMessage(message) {
  if (message.type === "overview") {
    showNodes(message);
    showMirrors(message.nodes);
    showEnvironments(message);
    showDeliveries(message.nodes);
  } else if (message.type === "backfill") {
    unshown = [];
    byId("tail").replaceChildren(...message.events.toReversed().map(tailRow));
  } else if (message.type === "eval") {
    queueRow(message);
  } else if (message.type === "stats") {
    const dropped = message.dropped ? `, ${count(message.dropped)} dropped` : "";
    byId("stats").textContent =
      `${count(message.rate)} a second, ${count(message.total)} in all${dropped}`;
  }
}

// Nodes and environments

/**
 * A node that vanishes stays in the list for a while: that matters in an incident.
 * @type {Map<string, {report: Report, reportedAt: number}>}
 */
const seenNodes = new Map();

/** @param {Overview} overview */
function showNodes({ node, nodes }) {
  const now = Date.now();
  for (const report of nodes) seenNodes.set(report.node, { report, reportedAt: now });
  for (const [id, { reportedAt }] of seenNodes) if (now - reportedAt > 30_000) seenNodes.delete(id);
  const rows = [...seenNodes.values()].map(({ report, reportedAt }) => {
    const store = reportedAt < now ? "node is silent" : report.store_up ? "up" : "down";
    const here = make("span", report.node === node ? " (this one)" : "", "quiet");
    return make("tr", [
      make("td", [report.host ?? report.node, here]),
      make("td", report.version, "quiet"),
      make("td", store, store === "up" ? "good" : "bad"),
      make("td", reportedAt < now ? "–" : count(report.streams), "number"),
    ]);
  });
  replaceRows("nodes", rows);
  const cutOff = nodes.filter((report) => !report.store_up).length;
  byId("node-count").textContent = cutOff
    ? `${nodes.length - cutOff} of ${nodes.length} up`
    : count(nodes.length);
  byId("node-count").className = cutOff ? "bad" : "";
  byId("stream-count").textContent = count(nodes.reduce((sum, report) => sum + report.streams, 0));
}

/** @param {Mirror} mirror */
function problemOf({ fault, has_copy, without_store }) {
  if (fault) return `The flag API fails: ${fault.detail ?? fault.cause}`;
  if (!has_copy) return "The flag API has not answered yet";
  return without_store ? "The copy can't be shared through the store" : "";
}

/**
 * Each row shows the worst that any node reports.
 * @param {Report[]} nodes
 */
function showMirrors(nodes) {
  const all = nodes.flatMap(({ host, node, mirrors }) =>
    mirrors.map((mirror) => ({ ...mirror, node: host ?? node })),
  );
  const rows = [...new Set(all.map(({ mirror }) => mirror))].map((id) => {
    const views = all.filter(({ mirror }) => mirror === id);
    const oldest = Math.max(...views.map(({ age_seconds }) => age_seconds));
    const pollers = views.filter(({ polling }) => polling).map(({ node }) => node);
    const problem = views.map(problemOf).find(Boolean);
    return make("tr", [
      make("td", [views.find(({ label }) => label)?.label ?? "", make("span", ` ${id}`, "quiet")]),
      make("td", views.every(({ has_copy }) => has_copy) ? age(oldest) : "no copy", "number"),
      make("td", pollers.join(", ") || "–"),
      make("td", problem ?? "current", problem ? "bad" : "good"),
    ]);
  });
  byId("mirror-section").hidden = rows.length === 0;
  replaceRows("mirrors", rows);
}

/** @param {Reach} reach */
function describeReach(reach) {
  const parts = [
    `${count(reach.written)} of ${count(reach.owed)}`,
    reach.done && reach.seconds_to_last !== null && `in ${duration(reach.seconds_to_last)}`,
    reach.ended && `· ${count(reach.ended)} ended`,
    reach.waiting && `· ${count(reach.waiting)} waiting`,
    reach.waiting_for_flag_api && `· ${count(reach.waiting_for_flag_api)} waiting for the flag API`,
    reach.nodes_silent.length && `· no answer from ${reach.nodes_silent.join(", ")}`,
  ];
  const kind = reach.done ? "good" : reach.nodes_silent.length ? "bad" : "warn";
  return make("span", ` ${parts.filter(Boolean).join(" ")}`, `reach ${kind}`);
}

/** @param {Overview} overview */
function showEnvironments({ nodes, changes }) {
  /** @type {Map<string, Named & {clients: number, changes: Change[]}>} */
  const environments = new Map();
  /** @param {Named} named */
  const entry = ({ environment, label }) => {
    const found = environments.get(environment) ?? { environment, label, clients: 0, changes: [] };
    environments.set(environment, found);
    return found;
  };
  for (const listed of nodes.flatMap((report) => report.environments))
    entry(listed).clients += listed.clients;
  for (const change of changes) entry(change).changes.unshift(change);

  /** @param {Change} change */
  const chip = ({ flag, action, ts, reach }) => {
    const what = action === "upsert" ? "" : ` ${action.toLowerCase()}`;
    const when = make("span", `${what} ${ago(ts)}`, "quiet");
    const name = make("bdi", flag ?? "all flags");
    return make("bdi", [name, when, reach ? describeReach(reach) : ""], "change");
  };
  const sorted = [...environments.values()].sort(
    (a, b) => b.clients - a.clients || a.label.localeCompare(b.label),
  );
  const rows = sorted.map(({ environment, label, clients, changes }) => {
    const button = make("button", "Announce");
    Object.assign(button.dataset, { environment, label });
    return make("tr", [
      make("td", label),
      make("td", count(clients), "number"),
      make("td", changes.slice(0, CHANGES_PER_ROW).map(chip), "changes"),
      make("td", [button], "number"),
    ]);
  });
  replaceRows("environments", rows);
  const last = changes.at(-1);
  byId("last-change").textContent = last ? ago(last.ts) : "–";
}

/**
 * Only cells that differ, so that text can be selected while the rest ticks on.
 * @param {string} id @param {HTMLElement[]} rows
 */
function replaceRows(id, rows) {
  const cells = rows.flatMap((row) => [...row.children]);
  const old = [...byId(id).querySelectorAll("td")];
  if (old.length !== cells.length) return byId(id).replaceChildren(...rows);
  for (const [index, cell] of cells.entries())
    if (!cell.isEqualNode(old[index])) old[index].replaceWith(cell);
}

// Announcing by hand

/** @param {string} method @param {string} route */
async function askAdmin(method, route) {
  const url = `${BASE_URL}admin/${route}`;
  const token = sessionStorage.getItem("token") ?? "";
  // A header takes bytes, and a token may be any text.
  const bytes = String.fromCharCode(...new TextEncoder().encode(token));
  const answer = await fetch(url, { method, headers: { authorization: `Bearer ${bytes}` } });
  const body = await answer.json().catch(() => ({}));
  if (!answer.ok) throw new Error(body.detail ?? `the answer was ${answer.status}`);
  return body;
}

/** @param {string} whom @param {() => Promise<string>} send Resolves to who was told. */
async function announce(whom, send) {
  if (!confirm(`Announce a change to ${whom}? Every client will fetch its flags again.`)) return;
  const [text, className] = await send().then(
    (told) => [`Announced to ${told}`, "good"],
    (error) => [`Failed: ${error.message}`, "bad"],
  );
  Object.assign(byId("announced"), { textContent: text, className });
}

byId("announce-all").onclick = () =>
  announce("all environments", async () => {
    const { announced, nodes_silent: silent } = await askAdmin("POST", "changes");
    if (silent.length) throw new Error(`no answer from ${silent.join(", ")}, so some may be left`);
    return `${count(announced)} environment${announced === 1 ? "" : "s"}`;
  });

// The overview has no keys, so this asks for the one that it needs.
byId("environments").onclick = ({ target }) => {
  const { environment, label } = /** @type {HTMLElement} */ (target).dataset;
  if (!environment || !label) return;
  announce(label, async () => {
    /** @type {{environments: {id: string, key: string}[]}} */
    const { environments } = await askAdmin("GET", "environments");
    const key = environments.find(({ id }) => id === environment)?.key;
    if (!key) throw new Error("the node no longer knows this environment");
    await askAdmin("POST", `environments/${encodeURIComponent(key)}/changes`);
    return label;
  });
};

// Delivery time

/** @type {Map<string, Histogram>} */
let histograms = new Map();
/** @type {{at: number, mean: number, worst: number}[]} */
let samples = [];

/** @param {Report[]} nodes */
function showDeliveries(nodes) {
  const pairs = nodes.map(({ node, delivery }) => [histograms.get(node) ?? delivery, delivery]);
  histograms = new Map(nodes.map(({ node, delivery }) => [node, delivery]));
  /** @param {(histogram: Histogram) => number} pick */
  const growth = (pick) =>
    pairs.reduce((sum, [before, after]) => sum + pick(after) - pick(before), 0);

  const [now, written] = [Date.now() / 1000, growth((histogram) => histogram.count)];
  if (written > 0) {
    const mean = growth((histogram) => histogram.sum) / written;
    const holdsMost = nodes[0].delivery.buckets.find(
      (_, index) => growth((histogram) => histogram.buckets[index][1]) >= 0.99 * written,
    );
    samples.push({ at: now, mean, worst: Math.max(mean, holdsMost?.[0] ?? 0) });
    byId("last-delivery").textContent = duration(mean);
  }
  samples = samples.filter(({ at }) => now - at < CHART_SECONDS);

  const top = Math.max(0.01, ...samples.map(({ worst }) => worst));
  /** @param {number} at @param {number} seconds @param {string} kind */
  const bar = (at, seconds, kind) => {
    const rect = document.createElementNS("http://www.w3.org/2000/svg", "rect");
    const height = Math.max(2, (100 * seconds) / top);
    const shape = {
      x: CHART_SECONDS - 1 - (now - at),
      y: 100 - height,
      width: 0.7,
      height,
      class: kind,
    };
    for (const [name, value] of Object.entries(shape)) rect.setAttribute(name, String(value));
    return rect;
  };
  byId("chart").replaceChildren(
    ...samples.flatMap(({ at, mean, worst }) => [bar(at, worst, "worst"), bar(at, mean, "mean")]),
  );
  byId("scale").replaceChildren(
    ...[top, top / 2, 0].map((seconds) => make("span", duration(seconds))),
  );
}

// The tail

/** @type {Eval[]} */
let unshown = [];

const isPaused = () => byId("pause").ariaPressed === "true";

// A new start, rather than a new filter, brings the matching history with it.
function startTail() {
  const flags = byId("flags")
    .value.split(",")
    .map((flag) => flag.trim())
    .filter(Boolean);
  const reasons = [...byId("reasons").querySelectorAll("input")]
    .filter((box) => box.checked)
    .map((box) => box.value);
  send({ type: "start", filters: { flags, reasons }, overview: true });
  if (isPaused()) send({ type: "pause" });
}

/** @param {Eval} event */
function tailRow({ ts, flag, value, reason, ctx, actor, ms }) {
  const [reasonCell, contextCell] = [make("td", reason), make("td", ctx)];
  reasonCell.dataset.reason = reason;
  contextCell.title = ctx;
  return make("tr", [
    make("td", ts.slice(11), "quiet"),
    make("td", flag),
    make("td", JSON.stringify(value), value === true ? "good" : value === false ? "quiet" : ""),
    reasonCell,
    contextCell,
    make("td", actor, "quiet"),
    make("td", ms.toFixed(2), "number quiet"),
  ]);
}

/**
 * Thousands can come in a second, so they are drawn once a frame.
 * @param {Eval} event
 */
function queueRow(event) {
  if (unshown.push(event) > TAIL_ROWS) unshown.shift();
  if (unshown.length > 1) return;
  requestAnimationFrame(() => {
    const rows = byId("tail");
    rows.prepend(...unshown.splice(0).reverse().map(tailRow));
    while (rows.children.length > TAIL_ROWS) rows.lastElementChild?.remove();
  });
}

// Controls

for (const reason of REASONS) {
  const box = Object.assign(document.createElement("input"), { type: "checkbox", value: reason });
  byId("reasons").append(make("label", [box, reason]));
}
byId("reasons").onchange = byId("flags").oninput = startTail;
byId("pause").onclick = () => {
  const pauses = !isPaused();
  byId("pause").ariaPressed = String(pauses);
  byId("pause").textContent = pauses ? "Resume" : "Pause";
  send({ type: pauses ? "pause" : "resume" });
};
byId("sign-out").onclick = () => signOut("");
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  failures = 0;
  byId("refusal").textContent = "";
  connect(byId("token").value.trim());
  byId("token").value = "";
};

const kept = sessionStorage.getItem("token");
if (kept) connect(kept);
else signOut("");
