// The path of a write as a picture, with rates worked out from the nodes' running totals.

import { call, repeat } from "../api.js";
import { alertBox, box, code, counted, fill, h, href, span } from "../dom.js";
import { Table } from "../table.js";

/** @typedef {{id: string, roles: string[], counters: Record<string, number>, gauges: Record<string, number>}} Instance */
/** @typedef {{version: string, partitions: number, instances: Instance[],
 *   queues: {name: string, depth: number | null}[], deadLetters: number | null}} Status */
/** @typedef {{status: Status, at: number}} Sample */

const POLL_MS = 1000;
/** Nodes report on a beat of their own, so a rate over a single poll would jump about. */
const SAMPLES_PER_RATE = 5;
const HISTORY_POINTS = 60;
const STAGES = [
  { role: "api", title: "API", counter: "writesAccepted", unit: "writes accepted" },
  { role: "writer", title: "Writer", counter: "writesApplied", unit: "writes applied" },
  { role: "transport-manager", title: "Transport manager", counter: "changesRouted", unit: "changes matched" },
  { role: "transport", title: "Transport", counter: "framesSent", unit: "frames sent" },
];

/** @param {number | null | undefined} value */
const figure = (value) => value?.toLocaleString(undefined, { maximumFractionDigits: value < 10 ? 1 : 0 }) ?? "–";

/** How much a counter has risen. Taken node by node, so that one that comes or goes makes no spike.
 * @param {Status} from @param {Status} to @param {string} counter */
function rise(from, to, counter) {
  const before = new Map(from.instances.map(({ id, counters }) => [id, counters[counter]]));
  const rises = to.instances.map(({ id, counters }) => (counters[counter] ?? 0) - (before.get(id) ?? Infinity));
  return rises.reduce((sum, each) => sum + Math.max(each, 0), 0);
}

/** A line of the last minute's values. */
function sparkline() {
  const svg = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  const line = svg.appendChild(document.createElementNS("http://www.w3.org/2000/svg", "polyline"));
  svg.setAttribute("viewBox", `0 -1 ${HISTORY_POINTS - 1} 22`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.ariaHidden = "true";
  /** @type {number[]} */
  let values = [];
  /** @param {number} value */
  const add = (value) => {
    values = [...values, value].slice(-HISTORY_POINTS);
    const [top, start] = [Math.max(...values, 1), HISTORY_POINTS - values.length];
    line.setAttribute("points", values.map((each, index) => `${start + index},${20 - (20 * each) / top}`).join(" "));
  };
  return { svg, add };
}

/** One role, and the arrow that leads to it. @param {typeof STAGES[number]} stage */
function stageView({ role, title, counter, unit }) {
  const [rate, nodes, depth, history] = [h("strong"), span("hint"), span("tag"), sparkline()];
  const arrow = box("arrow", depth);
  const parts = [h("h2", {}, title), nodes, rate, span("hint", `${unit}/s`), history.svg];
  const card = h("section", { className: "card", ariaLabel: title }, ...parts);
  /** @param {Status} status @param {(counter: string) => number | undefined} perSecond */
  const show = ({ instances, queues }, perSecond) => {
    const [value, count] = [perSecond(counter), instances.filter(({ roles }) => roles.includes(role)).length];
    fill(rate, figure(value));
    if (value !== undefined) history.add(value);
    fill(nodes, count ? counted(count, "instance") : "No instance is running");
    card.classList.toggle("bad", !count);
    arrow.classList.toggle("flowing", !!value);
    const queue = queues.find(({ name }) => name === role);
    fill(depth, queue && (queue.depth === null ? "queue away" : `${figure(queue.depth)} queued`));
    depth.classList.toggle("bad", queue?.depth === null);
  };
  return { elements: role === "api" ? [card] : [arrow, card], show };
}

/** @param {string} title @param {import("../dom.js").Child} value */
const fact = (title, value) =>
  h("section", { className: "card", ariaLabel: title }, span("hint", title), h("strong", {}, value));

/** @param {AbortSignal} signal */
export function pipelineScreen(signal) {
  const stages = STAGES.map(stageView);
  const [problem, about] = [alertBox(), h("p")];
  const [latency, connections, subscriptions, refused] = [span(""), span(""), span(""), span("")];
  const deadLetters = h("a", { href: href("dead-letters") });
  /** @param {string} title @param {string} gauge */
  const gaugeColumn = (title, gauge) => ({
    title,
    className: "number",
    cell: (/** @type {Instance} */ { gauges }) => figure(gauges[gauge]),
  });
  /** @type {Table<Instance>} */
  const table = new Table("instances", [
    { title: "Instance", cell: ({ id }) => code(id) },
    { title: "Roles", className: "wrap", cell: ({ roles }) => box("tags", ...roles.map((role) => span("tag", role))) },
    gaugeColumn("Partitions held", "partitions"),
    gaugeColumn("Connections", "connections"),
    gaugeColumn("Subscriptions", "subscriptions"),
  ]);

  /** @type {Sample[]} */
  let samples = [];
  /** @param {Status} status */
  const show = (status) => {
    const now = { status, at: performance.now() };
    const first = samples[0] ?? now;
    samples = [...samples, now].slice(-SAMPLES_PER_RATE);
    const risen = (/** @type {string} */ counter) => rise(first.status, status, counter);
    const perSecond = (/** @type {string} */ counter) =>
      first === now ? undefined : (1000 * risen(counter)) / (now.at - first.at);
    const level = (/** @type {string} */ gauge) =>
      status.instances.reduce((sum, { gauges }) => sum + (gauges[gauge] ?? 0), 0);

    for (const stage of stages) stage.show(status, perSecond);
    const pushes = risen("latencyCount");
    fill(latency, pushes ? `${figure(risen("latencyMicrosSum") / pushes / 1000)} ms` : "–");
    fill(connections, figure(level("connections")));
    fill(subscriptions, figure(level("subscriptions")));
    fill(refused, figure(perSecond("writesRejected")));
    fill(deadLetters, figure(status.deadLetters));
    fill(about, `Nexxus ${status.version} with ${counted(status.partitions, "partition")}. Rates cover the last 5 s.`);
    table.show(status.instances);
    fill(problem);
  };
  const failed = (/** @type {Error} */ error) => fill(problem, `${error.message} These are the last known figures.`);
  void repeat(() => call("GET", ["admin", "status"]).then(show, failed), POLL_MS, signal);

  const facts = [
    fact("Write to push, mean", latency),
    fact("Connections", connections),
    fact("Subscriptions", subscriptions),
    fact("Writes refused/s", refused),
    fact("Dead letters", deadLetters),
  ];
  const picture = box("pipeline", ...stages.flatMap(({ elements }) => elements));
  return [box("toolbar", about), problem, picture, box("facts", ...facts), table.element];
}
