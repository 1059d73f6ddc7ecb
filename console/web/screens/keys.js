// An app's keys.

import { call } from "../api.js";
import { ask, confirm, labelled } from "../dialog.js";
import { box, button, code, empty, h, p, rowButton, time } from "../dom.js";
import { actions, PagedTable, pagesOf } from "../table.js";

/** @typedef {{id: string, name: string, createdAt: string}} Key */

/** @param {string[]} path */
async function createKey(path) {
  const name = h("input", { name: "name", required: true, autocomplete: "off" });
  const secret = h("input", { name: "key", className: "mono", readOnly: true, onfocus: () => secret.select() });
  const submit = async () => {
    secret.value = (await call("POST", path, { body: { name: name.value } })).key;
  };
  if (!(await ask({ title: "New key", action: "Create", submit }, labelled("Name", name, "what will use it")))) return;
  await ask({ title: "Copy the key now", action: "Done" }, labelled("Key", secret, "it is shown only this once"));
}

/** @param {import("../api.js").App} app */
export function keysScreen(app) {
  const path = ["admin", "app", app.id, "key"];
  const refresh = () => table.refresh();
  /** @param {Key} key */
  const revoke = ({ id, name }) =>
    confirm(`Revoke ${name}?`, "Whatever uses it loses access.", "Revoke", () => call("DELETE", [...path, id]));
  /** @type {PagedTable<Key>} */
  const table = new PagedTable({
    noun: "key",
    columns: [
      { title: "Name", cell: ({ name }) => h("bdi", {}, name) },
      { title: "Id", cell: ({ id }) => code(id) },
      { title: "Created", className: "hint", cell: ({ createdAt }) => time(createdAt) },
      actions((key) => [rowButton("Revoke", key.name, () => revoke(key).then(refresh))]),
    ],
    empty: () =>
      empty("No keys yet", p("Make one for each of your servers or scripts that works with this app's data.")),
    read: pagesOf(path),
  });
  void refresh();
  const create = button("New key", () => createKey(path).then(refresh), "primary");
  return [
    box("toolbar", p("A key passes every access rule of this app. Keep it out of browsers."), create),
    table.element,
  ];
}
