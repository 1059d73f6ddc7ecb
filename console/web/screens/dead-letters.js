// The messages that no worker could handle.

import { call, repeat } from "../api.js";
import { confirm } from "../dialog.js";
import { box, button, code, counted, empty, p, rowButton, time, toast } from "../dom.js";
import { actions, PagedTable, pagesOf } from "../table.js";

/** @typedef {{id: string, queue: string, cause: string, at: string, bytes: number}} Letter */

const PATH = ["admin", "dead-letters"];
const POLL_MS = 3000;

/** @param {AbortSignal} signal */
export function deadLettersScreen(signal) {
  /** Acts on the letters with these ids, or on all. @param {"retry" | "purge"} verb @param {string[]} [ids] */
  const act = async (verb, ids) => {
    const { count, failed = [] } = await call("POST", [...PATH, verb], { body: { ids } });
    const done = `${verb === "retry" ? "Retried" : "Purged"} ${counted(count, "dead letter")}`;
    if (failed.length) toast(`${done}; ${failed.length} failed: ${failed[0].cause}`, "bad");
    else toast(done);
    await table.refresh();
  };
  /** @param {string} title @param {string[]} [ids] */
  const purge = (title, ids) => confirm(title, "What is purged is never handled.", "Purge", () => act("purge", ids));
  const retryAll = button("Retry all", () => act("retry"), "primary");
  const purgeAll = button("Purge all", () => purge("Purge every dead letter?"));

  /** @type {PagedTable<Letter>} */
  const table = new PagedTable({
    noun: "dead letter",
    columns: [
      { title: "When", className: "hint", cell: ({ at }) => time(at) },
      { title: "Queue", cell: ({ queue }) => code(queue) },
      { title: "Cause", className: "wrap", cell: ({ cause }) => cause },
      { title: "Bytes", className: "number", cell: ({ bytes }) => bytes.toLocaleString() },
      actions(({ id }) => [
        rowButton("Retry", id, () => act("retry", [id])),
        rowButton("Purge", id, () => purge("Purge this dead letter?", [id])),
      ]),
    ],
    empty: () => empty("No dead letters", p("Nothing has been set aside.")),
    async read(cursor) {
      const page = await pagesOf(PATH)(cursor);
      retryAll.disabled = purgeAll.disabled = !page.items.length;
      return page;
    },
  });
  void repeat(() => table.refresh(), POLL_MS, signal);
  const about = p("A message that cannot be handled waits here, so that it does not block its queue.");
  return [box("toolbar", about, purgeAll, retryAll), table.element];
}
