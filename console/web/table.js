// Tables that can be refreshed under someone's hands: unchanged rows stay, and so does the focus.

import { call } from "./api.js";
import { alertBox, box, button, counted, fill, h, span } from "./dom.js";

/** @typedef {import("./dom.js").Child} Child */
/** @template T @typedef {{title: Child, cell(item: T): Child, className?: string}} Column */

export const PAGE_SIZE = 50;

/** @template {{id: string}} T */
export class Table {
  #body = h("tbody");
  /** @type {Map<string, {json: string, row: HTMLElement}>} */
  #rows = new Map();
  #columns;

  /** @param {string} label @param {Column<T>[]} columns */
  constructor(label, columns) {
    this.#columns = columns;
    const titles = columns.map(({ title, className = "" }) => h("th", { scope: "col", className }, title));
    const table = h("table", { ariaLabel: label }, h("thead", {}, h("tr", {}, ...titles)), this.#body);
    this.element = h("div", { className: "table", hidden: true }, table);
  }

  /** @param {T[]} items @param {boolean} marksChanges */
  show(items, marksChanges = false) {
    const focused = document.activeElement;
    const [focusedId, held] = [...this.#rows].find(([, { row }]) => row.contains(focused)) ?? [];
    const place = [...(held?.row.querySelectorAll("a, button") ?? [])].indexOf(/** @type {Element} */ (focused));

    const before = this.#rows;
    this.#rows = new Map();
    for (const item of items) {
      const [json, old] = [JSON.stringify(item), before.get(item.id)];
      this.#rows.set(item.id, old?.json === json ? old : { json, row: this.#row(item, marksChanges, old?.row) });
    }
    for (const [id, { row }] of before) if (!this.#rows.has(id)) row.remove();
    [...this.#rows.values()].forEach(({ row }, index) => {
      if (this.#body.children[index] !== row) this.#body.insertBefore(row, this.#body.children[index] ?? null);
    });
    this.element.hidden = !items.length;

    if (focusedId === undefined || focused === document.activeElement) return;
    const heir = this.#rows.get(focusedId)?.row.querySelectorAll("a, button")[place] ?? document.querySelector("main");
    /** @type {HTMLElement} */ (heir).focus({ preventScroll: true });
  }

  /** @param {T} item @param {boolean} isMarked */
  #row(item, isMarked, row = /** @type {HTMLElement} */ (h("tr"))) {
    if (isMarked) row.animate([{ background: "var(--fresh)", offset: 0 }], 1500);
    return fill(row, ...this.#columns.map(({ cell, className = "" }) => h("td", { className }, cell(item))));
  }
}

/** The last column of a table. @template T @param {(item: T) => Child[]} buttons @returns {Column<T>} */
export const actions = (buttons) => ({
  title: span("unseen", "Actions"),
  className: "row-actions",
  cell: (item) => box("", ...buttons(item)),
});

/** Reads a list route a page at a time. @param {string[]} path @param {() => Record<string, unknown>} [query] */
export const pagesOf = (path, query) => (/** @type {string | undefined} */ cursor) =>
  call("GET", path, { query: { ...query?.(), cursor, limit: PAGE_SIZE } });

/** A table with paging, an empty state and a place for errors. @template {{id: string}} T */
export class PagedTable {
  /** The cursor of each page up to the one shown. @type {(string | undefined)[]} */
  #cursors = [undefined];
  /** @type {string | undefined} */
  #nextCursor;
  /** Numbers the reads, so that a slow answer cannot replace a newer one. */
  #asked = 0;
  #answered = 0;
  #isNewPage = true;
  #error = alertBox();
  #empty = box("");
  #summary = span("");
  #previous = button("Previous", () => this.#turn(this.#cursors.slice(0, -1)));
  #next = button("Next", () => this.#turn([...this.#cursors, this.#nextCursor]));
  #pager = h("div", { className: "pager", hidden: true }, this.#summary, this.#previous, this.#next);
  #options;
  #table;

  /** @param {{noun: string, columns: Column<T>[], empty(): Child,
   *   read(cursor?: string): Promise<import("./api.js").Page<T>>}} options */
  constructor(options) {
    this.#options = options;
    this.#table = new Table(`${options.noun}s`, options.columns);
    this.element = box("", this.#error, this.#table.element, this.#empty, this.#pager);
  }

  /** Goes to the first page, as after a change of filter. */
  restart() {
    return this.#turn([undefined]);
  }

  /** Reads the page again. A failure is shown, not thrown. @returns {Promise<void>} */
  async refresh() {
    const asked = ++this.#asked;
    const page = await this.#options.read(this.#cursors.at(-1)).catch((/** @type {Error} */ error) => error);
    if (asked <= this.#answered) return;
    this.#answered = asked;
    const problem = page instanceof Error ? page.message : "";
    if (this.#error.textContent !== problem) fill(this.#error, problem);
    if (page instanceof Error) return;
    const { items, cursor, total } = page;
    if (!items.length && this.#cursors.length > 1) return this.#turn(this.#cursors.slice(0, -1));

    this.#table.show(items, !this.#isNewPage);
    if (items.length) fill(this.#empty);
    else if (this.#isNewPage || !this.#empty.firstChild) fill(this.#empty, this.#options.empty());
    this.#isNewPage = false;
    this.#nextCursor = cursor;
    this.#previous.disabled = this.#cursors.length === 1;
    this.#next.disabled = !cursor;
    const isWhole = this.#previous.disabled && this.#next.disabled;
    this.#previous.hidden = this.#next.hidden = isWhole;
    const count = isWhole ? items.length : total;
    const parts = [!isWhole && `Page ${this.#cursors.length}`, count && counted(count, this.#options.noun)];
    fill(this.#summary, parts.filter(Boolean).join(" · "));
    this.#pager.hidden = !items.length;
  }

  /** @param {(string | undefined)[]} cursors */
  #turn(cursors) {
    this.#cursors = cursors.length ? cursors : [undefined];
    this.#answered = this.#asked;
    this.#isNewPage = true;
    return this.refresh();
  }
}
