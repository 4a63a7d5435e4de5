// @ts-check
// Draws the status page. Names come from tables and the configuration, so they are only ever set as text.

/**
 * @typedef {{count: number, p50: number, p99: number}} Latency
 * @typedef {{time: string, served: number, refused: number, dropped: number, latency_us: Latency}} Sample
 * @typedef {{name: string, served: number, refused: number, requests_per_second: number}} Peer
 * @typedef {{name: string, kind: string, state: string, file: string | null, age_seconds: number, waiting: number,
 *   fetched: string | null, fetched_by: string | null}} Feed
 * @typedef {{name: string, action: string, matches: number}} Rule
 * @typedef {{name: string, loaded: boolean, rows: number}} List
 * @typedef {{at: string, change: string, number: string, last?: string, rn?: string, carrier?: string}} Scheduled
 * @typedef {{kind: string, state: string, number: string, due: string, error: string | null}} Order
 * @typedef {{peer: string, address: string, fault: string | null, calls: Record<string, number>,
 *   answer_ratio: number | null}} Hop
 * @typedef {{name: string, lag_seconds: number, error: string | null, replicas: number | null}} Fleet
 * @typedef {{version: string, io: string, listen: string[], workers: unknown[], generation: number | null,
 *   generation_age_seconds: number | null, rows: number, alarms: Record<string, string>, dips: Record<string, number>,
 *   peers: Peer[], next_hops: Hop[], last_second: Sample, feeds: Feed[], node: string, fleet?: Fleet, rules: Rule[], lists: List[],
 *   refusals: Record<string, number>, drops: Record<string, number>, unknown_sources: {address: string, time: string}[]}} Status
 * @typedef {{generation: number, time: string, kind: string, files: {name: string}[], restored?: number,
 *   added: number, changed: number, removed: number, rows: number, list?: string, notes?: string[]}} Change
 */

const CHART = { left: 52, right: 552, top: 8, bottom: 150, seconds: 300 };
const LISTED = 20;
const COLOURS = ["first", "second", "third"];

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {number} count */
const grouped = (count) => Math.round(count).toLocaleString("en");
/** @param {number} count */
const compact = (count) => count.toLocaleString("en", { notation: "compact", maximumFractionDigits: 1 });
/** @param {number} microseconds */
const duration = (microseconds) => (microseconds < 1000 ? `${compact(microseconds)} µs` : `${compact(microseconds / 1000)} ms`);

/** @param {number} seconds */
function age(seconds) {
  const [unit, name] = seconds < 120 ? [1, "s"] : seconds < 7200 ? [60, "min"] : seconds < 172800 ? [3600, "h"] : [86400, "days"];
  return `${Math.floor(seconds / unit)} ${name} old`;
}

/** @param {string} tag @param {string} className @param {...(string | Node)} children */
function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/** @param {string} tag @param {Record<string, string | number>} attributes */
function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.textContent = text;
  return made;
}

/** @param {(string | number | Node)[]} cells */
function row(cells) {
  const made = cells.map((cell) => (typeof cell === "number" ? element("td", "count", grouped(cell)) : element("td", "", cell)));
  return element("tr", "", ...made);
}

/** @param {string} path */
async function get(path) {
  // Not against the page's own URL, which fetch refuses if it holds a password.
  const url = new URL(path, location.origin + location.pathname);
  const deadline = new AbortController();
  setTimeout(() => deadline.abort(), 15000);
  const response = await fetch(url, { signal: deadline.signal });
  const body = await response.json();
  if (!response.ok) throw new Error(body.message);
  return body;
}

/**
 * @param {string} id
 * @param {Sample[]} samples
 * @param {(sample: Sample) => number[]} valuesOf One for each line; none leaves a gap.
 * @param {(value: number) => string} label
 */
function drawChart(id, samples, valuesOf, label) {
  const { left, right, top, bottom, seconds } = CHART;
  const highest = Math.max(1, ...samples.flatMap(valuesOf));
  const power = 10 ** Math.floor(Math.log10(highest));
  const ceiling = power * ([1, 2, 4, 6, 8].find((step) => step * power >= highest) ?? 10);
  const now = Date.parse(samples.at(-1)?.time ?? "");
  /** @param {number} secondsAgo */
  const x = (secondsAgo) => right - (Math.min(secondsAgo, seconds) / seconds) * (right - left);
  /** @param {number} value */
  const y = (value) => bottom - (value / ceiling) * (bottom - top);

  const grid = [0, ceiling / 2, ceiling].flatMap((value) => [
    shape("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
    shape("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, label(value)),
  ]);
  const times = [0, 1, 2, 3, 4].map((minutes) =>
    shape("text", { x: x(60 * minutes), y: bottom + 16, "text-anchor": "end" }, minutes ? `${minutes} min ago` : "now"),
  );
  const lines = COLOURS.map((colour, line) => {
    const steps = samples.map((sample, index) => {
      const value = valuesOf(sample)[line];
      if (value === undefined) return "";
      const follows = index > 0 && valuesOf(samples[index - 1])[line] !== undefined;
      return `${follows ? "L" : "M"}${x((now - Date.parse(sample.time)) / 1000).toFixed(1)} ${y(value).toFixed(1)}h0`;
    });
    return shape("path", { class: colour, d: steps.join("") });
  });
  byId(id).replaceChildren(...grid, ...times, ...lines.reverse());
}

/** @param {string} text @param {boolean} isGood */
function showHealth(text, isGood) {
  Object.assign(byId("health"), { textContent: text, className: `badge ${isGood ? "good" : "bad"}` });
}

/** @param {Status} status */
function showFigures(status) {
  const { last_second: recent, dips, generation, fleet } = status;
  const alarms = Object.values(status.alarms);
  showHealth(generation === null ? "no table" : alarms.length ? "needs attention" : "routing", generation !== null && !alarms.length);
  byId("alarms").replaceChildren(...alarms.map((message) => element("li", "", message)));
  byId("router").textContent = `${status.node} · ${status.version} · ${status.workers.length} ${status.io} worker(s) · ${status.listen.join(", ")}`;
  const dipped = dips.ported + dips.not_ported;
  const hasLatency = recent.latency_us.count > 0;
  const figures = [
    ["Served", grouped(recent.served), "a second"],
    ["Refused or dropped", grouped(recent.refused + recent.dropped), "a second"],
    ["Latency, p50", hasLatency ? duration(recent.latency_us.p50) : "–", hasLatency ? `p99 ${duration(recent.latency_us.p99)}` : "idle"],
    ["Ported", dipped ? `${Math.round((100 * dips.ported) / dipped)}%` : "–", `of ${grouped(dipped)} dips`],
    ["Generation", String(generation ?? "–"), generation === null ? "none yet" : age(status.generation_age_seconds ?? 0)],
    ["Table", grouped(status.rows), "rows"],
  ];
  if (fleet) {
    const standing = fleet.error ? `behind for ${Math.round(fleet.lag_seconds)} s` : `level, ${fleet.replicas ?? "?"} replica(s)`;
    figures.push(["Fleet", fleet.name, standing]);
  }
  const cards = figures.map(([name, value, note]) =>
    element("div", "", element("dt", "", name), element("dd", "", value, element("small", "", note))),
  );
  byId("figures").replaceChildren(...cards);
}

/** @param {Status} status */
function showPeers({ peers, next_hops: hops }) {
  const rows = peers.map((peer) => {
    const addresses = hops
      .filter((hop) => hop.peer === peer.name)
      .map((hop) => element("span", hop.fault ? "bad" : "good", `${hop.address} ${hop.fault ? "down" : "up"}`));
    return row([peer.name, peer.requests_per_second, peer.served, peer.refused, element("div", "", ...addresses)]);
  });
  byId("peers").replaceChildren(...rows);

  // Only on a change, or an open list would close every second.
  const choice = /** @type {HTMLSelectElement} */ (document.querySelector("select"));
  if (JSON.stringify([...choice.options].slice(1).map((option) => option.value)) !== JSON.stringify(peers.map((peer) => peer.name))) {
    choice.replaceChildren(choice.options[0], ...peers.map((peer) => new Option(`from ${peer.name}`, peer.name)));
  }
}

/** @param {Change[]} history */
function showHistory(history) {
  const rows = history.map((change) => {
    const what = change.kind === "rollback" ? `to ${change.restored}` : change.files.map((file) => file.name).join(", ");
    const list = change.list ? `, list ${change.list}` : "";
    const told = element("div", "", `${change.kind} ${what}${list}`, ...(change.notes ?? []).map((note) => element("div", "quiet", note)));
    return row([change.generation, change.time, told, change.added, change.changed, change.removed, change.rows]);
  });
  byId("history").replaceChildren(...rows);
}

/**
 * A section with no rows is not shown.
 * @param {string} id
 * @param {HTMLElement[]} rows
 */
function showSection(id, rows, hasMore = false) {
  byId(id).replaceChildren(...rows, ...(hasMore ? [row(["and more"])] : []));
  byId(id).closest("section")?.toggleAttribute("hidden", !rows.length);
}

/** @param {Status} status */
function showScreening({ rules, lists }) {
  showSection("rules", rules.map((rule) => row([rule.name, rule.action, rule.matches])));
  const state = (/** @type {List} */ list) => (list.loaded ? element("span", "good", "loaded") : element("span", "bad", "not loaded"));
  showSection("lists", lists.map((list) => row([list.name, state(list), list.rows])));
}

/** @param {Feed[]} feeds */
function showFeeds(feeds) {
  const rows = feeds.map((feed) => {
    const state = element("span", feed.state === "ok" ? "good" : "bad", feed.state);
    const fetched = feed.fetched_by ? `by ${feed.fetched_by}` : (feed.fetched ?? "");
    return row([feed.name, feed.kind, state, feed.file ?? "none yet", feed.file ? age(feed.age_seconds) : "", feed.waiting, fetched]);
  });
  showSection("feeds", rows);
}

/** @param {Status} status */
function showTroubles({ refusals, drops, unknown_sources: strangers, next_hops: hops }) {
  const reasons = Object.entries({ refused: refusals, dropped: drops }).flatMap(([what, counts]) =>
    Object.entries(counts).filter(([, count]) => count).map(([why, count]) => row([what, why.replaceAll("_", " "), count])),
  );
  showSection("reasons", reasons);
  showSection("strangers", strangers.map(({ address, time }) => row([address, time])));
  const tried = hops.filter((hop) => hop.answer_ratio !== null || hop.fault).map((hop) => {
    const state = element("span", hop.fault ? "bad" : "good", hop.fault ?? "up");
    const answered = hop.answer_ratio === null ? "" : `${Math.round(100 * hop.answer_ratio)}%`;
    return row([hop.peer, hop.address, state, answered, ...Object.values(hop.calls)]);
  });
  showSection("hops", tried);
}

async function showComingPorts() {
  /** @type {[{pending: Scheduled[], more: boolean}, {orders: Order[]}]} */
  const [{ pending, more }, { orders }] = await Promise.all([get(`v1/pending?limit=${LISTED}`), get("v1/orders?open=true&limit=1000")]);
  const changes = pending.map(({ at, change, number, last, rn, carrier }) =>
    row([at, change, last ? `${number} to ${last}` : number, rn ?? carrier ?? ""]),
  );
  showSection("pending", changes, more);
  const soonest = orders.sort((a, b) => a.due.localeCompare(b.due)).slice(0, LISTED);
  const open = soonest.map(({ due, kind, number, state, error }) =>
    row([due, kind.replace("_", "-"), number, error ? element("span", "bad", `${state}: ${error}`) : state]),
  );
  showSection("orders", open, orders.length > LISTED);
}

/** @param {SubmitEvent} event */
async function explain(event) {
  event.preventDefault();
  const form = new FormData(/** @type {HTMLFormElement} */ (event.target));
  const given = [...form].map(([name, value]) => [name, String(value).trim()]).filter(([, value]) => value);
  try {
    /** @type {{steps: {step: string, text: string}[], uris: string[]}} */
    const { steps, uris } = await get(`v1/route?${new URLSearchParams(given)}`);
    byId("steps").replaceChildren(...steps.map(({ step, text }) => row([step, text])), ...uris.map((uri) => row(["to", element("code", "", uri)])));
  } catch (error) {
    byId("steps").replaceChildren(row(["error", element("span", "bad", /** @type {Error} */ (error).message)]));
  }
}

/** @type {number | null | undefined} */
let generationShown;
let portsShownAt = 0;

async function refresh() {
  /** @type {[Status, {samples: Sample[]}]} */
  const [status, { samples }] = await Promise.all([get("v1/status"), get("v1/samples")]);
  showFigures(status);
  showPeers(status);
  drawChart("rate", samples, (sample) => [sample.served, sample.refused, sample.dropped], compact);
  drawChart("latency", samples, ({ latency_us: latency }) => (latency.count ? [latency.p50, latency.p99] : []), duration);
  showFeeds(status.feeds);
  showScreening(status);
  showTroubles(status);
  if (status.generation !== generationShown || Date.now() - portsShownAt > 5000) {
    portsShownAt = Date.now();
    // Not awaited: the first look at a very large table takes longer than the figures can wait.
    showComingPorts().catch((error) => showSection("pending", [row([element("span", "bad", error.message)])]));
  }
  if (status.generation !== generationShown) {
    showHistory((await get(`v1/history?limit=${LISTED}`)).history);
    generationShown = status.generation;
  }
}

async function keepRefreshing() {
  try {
    if (!document.hidden) await refresh();
    document.body.classList.remove("stale");
  } catch (error) {
    showHealth(`no answer: ${/** @type {Error} */ (error).message}`, false);
    document.body.classList.add("stale");
  }
  setTimeout(keepRefreshing, 1000);
}

byId("explain").addEventListener("submit", explain);
keepRefreshing();
