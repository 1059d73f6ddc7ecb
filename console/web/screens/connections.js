// The devices that are connected to an app now, with their subscriptions.

import { repeat } from "../api.js";
import { box, code, empty, h, p, span, time } from "../dom.js";
import { PagedTable, pagesOf } from "../table.js";

/** @typedef {{id: string, node: string, deviceId?: string, userId?: string, transport: string,
 *   connectedAt: string, subscriptions: {channel: string, query: object}[]}} Connection */

const POLL_MS = 2000;
const QUERIES_SHOWN = 20;
const QUERY_CHARS = 300;

/** @param {Connection} connection */
function queries({ subscriptions }) {
  const lines = subscriptions
    .slice(0, QUERIES_SHOWN)
    .map(({ channel, query }) => h("code", { title: channel }, JSON.stringify(query).slice(0, QUERY_CHARS)));
  const rest = subscriptions.length - lines.length;
  return box("stack", ...lines, rest > 0 && span("hint", `and ${rest} more`), !lines.length && span("hint", "none"));
}

/** @param {import("../api.js").App} app @param {AbortSignal} signal */
export function connectionsScreen(app, signal) {
  /** @type {PagedTable<Connection>} */
  const table = new PagedTable({
    noun: "connection",
    columns: [
      { title: "Device", cell: ({ deviceId }) => (deviceId ? code(deviceId) : span("tag", "key")) },
      {
        title: "User",
        cell: ({ userId, deviceId }) => (userId ? code(userId) : span("hint", deviceId && "anonymous")),
      },
      {
        title: "Connected",
        cell: ({ transport, node, connectedAt }) =>
          box("stack", time(connectedAt), h("span", { className: "hint", title: `On instance ${node}` }, transport)),
      },
      { title: "Subscriptions", className: "wrap", cell: queries },
    ],
    empty: () =>
      empty("Nobody is connected", p("Open your app, or run ", code("nexxus watch MODEL"), ", and it appears here.")),
    read: pagesOf(["admin", "app", app.id, "connection"]),
  });
  void repeat(() => table.refresh(), POLL_MS, signal);
  return [table.element];
}
