// The data browser. A subscription says when the result has changed, and the page shown is then read again:
// so order, paging and count are the server's, and a node with no WebSocket is simply polled.

import { call, repeat } from "../api.js";
import { follow } from "../changes.js";
import { confirm, jsonIn } from "../dialog.js";
import { alertBox, box, button, code, empty, fill, h, href, p, rowButton, span, time } from "../dom.js";
import { own } from "../json.js";
import { actions, PAGE_SIZE, PagedTable, Table } from "../table.js";
import { editObject, inReadingOrder, write } from "./object.js";

/** @typedef {import("../api.js").Doc} Doc */
/** @typedef {import("../api.js").Field} Field */
/** @typedef {import("./object.js").Place} Place */

const REFRESH_MS = 300;
const POLL_MS = 2000;
const CELL_CHARS = 200;

/** @param {unknown} value */
function cell(value) {
  if (value === undefined) return span("hint", "–");
  const text = (typeof value === "string" && value ? value : JSON.stringify(value)).slice(0, CELL_CHARS);
  return h("bdi", { title: text, className: typeof value === "object" ? "mono" : "" }, text);
}

/** @param {Record<string, Field>} fields @param {(name: string) => import("../dom.js").Child} sorter
 * @returns {import("../table.js").Column<Doc>[]} */
const columnsOf = (fields, sorter) => [
  { title: sorter("id"), className: "id", cell: ({ id }) => h("code", { title: id }, id) },
  ...inReadingOrder(fields).map(([name, { type, filterable }]) => ({
    title: filterable && type !== "array" ? sorter(name) : name,
    className: type === "number" || type === "integer" ? "number" : "",
    cell: (/** @type {Doc} */ object) => cell(own(object, name)),
  })),
  { title: sorter("updatedAt"), className: "hint", cell: ({ updatedAt }) => time(updatedAt) },
];

/** A filter that fits the model, to show the syntax. @param {Record<string, Field>} fields */
function exampleFilter(fields) {
  const [name = "createdAt", field = { type: "date" }] = Object.entries(fields).find(([, f]) => f.filterable) ?? [];
  const { type, enum: allowed } = field.items ?? field;
  const samples = { string: "text", boolean: true, date: { gte: "2030-01-01" } };
  return `Filter, such as {"${name}": ${JSON.stringify(allowed?.[0] ?? own(samples, type) ?? { gte: 1 })}}`;
}

/** @typedef {{element: HTMLElement, start(query: object): Promise<void>, changed(event: string, data: Doc): void,
 *   refresh(): Promise<void>}} Result */

/** The objects of a stored model. @param {Place} place @param {() => void} written @returns {Result} */
function storedResult(place, written) {
  const { appId, model, fields } = place;
  let query = {};
  let sort = "-updatedAt";
  /** @param {string} name */
  const sorter = (name) => {
    const choose = () => {
      sort = sort === name ? `-${name}` : name;
      showSort();
      return table.restart();
    };
    return button(name, choose, "sorter");
  };
  const showSort = () => {
    for (const title of table.element.querySelectorAll("th")) {
      title.ariaSort =
        sort === title.textContent ? "ascending" : sort === `-${title.textContent}` ? "descending" : null;
    }
  };
  /** @param {Doc} object */
  const buttons = (object) => {
    const { id } = object;
    const remove = () => write(place, "DELETE", id);
    return [
      rowButton("Edit", id, () => editObject(place, object).then(written)),
      rowButton("Delete", id, () => confirm(`Delete ${id}?`, "This cannot be undone.", "Delete", remove).then(written)),
    ];
  };
  const nothing = () =>
    Object.keys(query).length > 1
      ? empty("Nothing matches this filter", p("Objects appear here as soon as they do."))
      : empty(`No ${model} objects yet`, p("Create one here, or run ", code(`nexxus import ${model} FILE`), "."));
  /** @type {PagedTable<Doc>} */
  const table = new PagedTable({
    noun: "object",
    columns: [...columnsOf(fields, sorter), actions(buttons)],
    empty: nothing,
    read: (cursor) =>
      call("POST", ["query"], { appId, body: { ...query, sort: [sort], limit: PAGE_SIZE, count: true, cursor } }),
  });
  showSort();
  return {
    element: table.element,
    start(next) {
      query = next;
      return table.restart();
    },
    changed() {},
    refresh: () => table.refresh(),
  };
}

/** The latest objects of a transient model that have come while the screen is open.
 * @param {Place} place @returns {Result} */
function transientResult({ model, fields }) {
  /** @type {Doc[]} */
  let latest = [];
  const table = new Table(
    "objects",
    columnsOf(fields, (name) => name),
  );
  const waiting = empty("Listening", p(`Objects of ${model} are passed on and never stored. New ones appear here.`));
  const refresh = async () => {
    table.show(latest, true);
    waiting.hidden = latest.length > 0;
  };
  return {
    element: box("", table.element, waiting),
    start() {
      latest = [];
      return refresh();
    },
    changed(_event, object) {
      latest = [object, ...latest.filter(({ id }) => id !== object.id)].slice(0, PAGE_SIZE);
    },
    refresh,
  };
}

/** @param {import("../api.js").App} app @param {AbortSignal} signal @param {string} [chosen] */
export function dataScreen({ id: appId, models = {} }, signal, chosen) {
  const model = chosen ?? Object.keys(models)[0] ?? "";
  const definition = own(models, model);
  if (!definition) {
    const define = h(
      "a",
      { className: "button primary", href: href("app", appId, "definition") },
      "Edit the definition",
    );
    return [empty(chosen ? `There is no model ${chosen}` : "No models yet", p("A model is a kind of object."), define)];
  }
  const place = { appId, model, fields: definition.fields ?? {} };
  let [isLive, dueAt] = [false, Infinity];
  const outdated = () => {
    dueAt = 0;
  };
  const result = definition.transient ? transientResult(place) : storedResult(place, outdated);
  const status = h("span", { className: "status", role: "status" }, "Connecting");

  let subscription = new AbortController();
  /** @param {object} query */
  const start = (query) => {
    subscription.abort();
    subscription = new AbortController();
    /** @param {boolean} now */
    const live = (now) => {
      isLive = now;
      status.classList.toggle("good", now);
      fill(status, now ? "Live" : definition.transient ? "Not connected" : "Polling");
      outdated();
    };
    /** @param {string} event @param {Doc} data */
    const changed = (event, data) => {
      result.changed(event, data);
      outdated();
    };
    follow(appId, query, { live, changed }, AbortSignal.any([signal, subscription.signal]));
    return result.start(query);
  };
  const refreshIfDue = async () => {
    if (Date.now() < dueAt) return;
    // Even when live, in case the last read failed.
    dueAt = Date.now() + (isLive ? 5 * POLL_MS : POLL_MS);
    await result.refresh();
  };
  void start({ model });
  void repeat(refreshIfDue, REFRESH_MS, signal);

  const placeholder = exampleFilter(place.fields);
  const input = h("input", { className: "mono", ariaLabel: "Filter", placeholder, spellcheck: false });
  const problem = alertBox();
  /** @param {Event} event */
  const applyFilter = async (event) => {
    event.preventDefault();
    try {
      const filter = jsonIn(input);
      const query = filter === undefined ? { model } : { model, filter };
      // Tried first, so that a refused filter leaves the last result in place.
      if (!definition.transient) await call("POST", ["query"], { appId, body: { ...query, limit: 1 } });
      fill(problem);
      await start(query);
    } catch (error) {
      fill(problem, /** @type {Error} */ (error).message);
    }
    input.ariaInvalid = String(!!problem.textContent);
  };

  const links = Object.keys(models).map((name) =>
    h("a", { href: href("app", appId, "data", name), ariaCurrent: name === model ? "page" : null }, name),
  );
  const filter = h("form", { onsubmit: applyFilter }, input, h("button", {}, "Apply"));
  const create = button("New object", () => editObject(place).then(outdated), "primary");
  const modelList = h("nav", { className: "models", ariaLabel: "Models" }, ...links);
  return [modelList, box("toolbar", filter, status, create), problem, result.element];
}
