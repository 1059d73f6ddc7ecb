// The devices that are connected to an app now, with their subscriptions.

import { repeat } from "../api.js";
import { box, code, empty, p, span } from "../dom.js";
import { PagedTable, pagesOf } from "../table.js";

/** @typedef {{id: string, node: string, deviceId?: string, userId?: string, transport: string,
 *   channels: string[]}} Connection */

const POLL_MS = 2000;
const CHANNELS_SHOWN = 20;

/** @param {Connection} connection */
function subscriptions({ channels }) {
  const rest = channels.length > CHANNELS_SHOWN && span("hint", `and ${channels.length - CHANNELS_SHOWN} more`);
  return box("stack", ...channels.slice(0, CHANNELS_SHOWN).map(code), rest, !channels.length && span("hint", "none"));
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
      { title: "Transport", cell: ({ transport, node }) => box("stack", transport, span("hint mono", node)) },
      { title: "Subscriptions", className: "wrap", cell: subscriptions },
    ],
    empty: () =>
      empty("Nobody is connected", p("Open your app, or run ", code("nexxus watch MODEL"), ", and it appears here.")),
    read: pagesOf(["admin", "app", app.id, "connection"]),
  });
  void repeat(() => table.refresh(), POLL_MS, signal);
  return [table.element];
}
