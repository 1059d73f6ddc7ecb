// An app's users, and the devices that each is signed in on.

import { call } from "../api.js";
import { ask, confirm, jsonIn, labelled } from "../dialog.js";
import { box, button, code, empty, h, p, rowButton, span, time, toast } from "../dom.js";
import { pretty } from "../json.js";
import { actions, PagedTable, pagesOf } from "../table.js";

/** @typedef {{id: string, username: string, details: object, claims: object, disabled: boolean,
 *   identity?: {issuer: string, email?: string}, createdAt: string}} User */

/** Opens the form for `user`, or for a new one. @param {string[]} path @param {User} [user] */
function editUser(path, user) {
  const username = h("input", { name: "username", required: true, autocomplete: "off" });
  const password = h("input", { name: "password", type: "password", required: !user, autocomplete: "new-password" });
  /** @param {"claims" | "details"} name */
  const objectControl = (name) => h("textarea", { name, className: "mono", value: pretty(user?.[name] ?? {}) });
  const [claims, details] = [objectControl("claims"), objectControl("details")];
  const initial = { claims: claims.value, details: details.value };

  const submit = async () => {
    // The server merges details, so a key that was taken out has to be named.
    const dropped = Object.fromEntries(Object.keys(user?.details ?? {}).map((key) => [key, null]));
    const body = {
      password: password.value || undefined,
      claims: claims.value === initial.claims ? undefined : (jsonIn(claims) ?? {}),
      details: details.value === initial.details ? undefined : { ...dropped, ...jsonIn(details) },
    };
    if (user) await call("PATCH", [...path, user.id], { body });
    else await call("POST", path, { body: { ...body, username: username.value } });
    toast(user ? `Saved ${user.username}` : `Created ${username.value}`);
  };
  return ask(
    { title: user ? `Edit ${user.username}` : "New user", action: user ? "Save" : "Create", submit },
    !user && labelled("Username", username),
    !user?.identity && labelled("Password", password, user && "blank keeps it; a new one ends every session"),
    labelled("Claims", claims, 'for access rules, such as {"role": "admin"}'),
    labelled("Details", details, "the fields of userFields"),
  );
}

/** @param {string} appId @param {User} user */
function showDevices(appId, user) {
  /** @param {{id: string, name: string}} device */
  const signOut = async ({ id }) => {
    await call("DELETE", ["admin", "app", appId, "device", id]);
    await table.refresh();
  };
  /** @type {PagedTable<{id: string, name: string}>} */
  const table = new PagedTable({
    noun: "device",
    columns: [
      { title: "Name", cell: ({ name }) => h("bdi", {}, name) },
      { title: "Id", className: "id", cell: ({ id }) => code(id) },
      actions((device) => [rowButton("Sign out", device.name, () => signOut(device))]),
    ],
    empty: () => p("This user is not signed in anywhere."),
    read: pagesOf(["admin", "app", appId, "user", user.id, "device"]),
  });
  void table.refresh();
  return ask({ title: `Devices of ${user.username}`, action: "Close" }, table.element);
}

/** @param {import("../api.js").App} app */
export function usersScreen(app) {
  const path = ["admin", "app", app.id, "user"];
  let sought = "";
  const refresh = () => table.refresh();

  /** @param {User} user */
  const buttons = (user) => {
    const { id, username, disabled } = user;
    const toggle = () => call("PATCH", [...path, id], { body: { disabled: !disabled } }).then(refresh);
    const warning = "Their sessions end at once. The objects that they made stay.";
    const remove = () => confirm(`Delete ${username}?`, warning, "Delete", () => call("DELETE", [...path, id]));
    return [
      rowButton("Edit", username, () => editUser(path, user).then(refresh)),
      rowButton("Devices", username, () => showDevices(app.id, user)),
      rowButton(disabled ? "Enable" : "Disable", username, toggle),
      rowButton("Delete", username, () => remove().then(refresh)),
    ];
  };
  /** @param {User} user */
  const name = ({ username, identity, disabled }) =>
    span(
      "tags",
      h("bdi", { title: identity?.issuer ?? "" }, identity?.email ?? username),
      disabled && span("tag bad", "disabled"),
    );
  /** @type {PagedTable<User>} */
  const table = new PagedTable({
    noun: "user",
    columns: [
      { title: "Username", cell: name },
      { title: "Id", className: "id", cell: ({ id }) => code(id) },
      { title: "Claims", className: "mono", cell: ({ claims }) => JSON.stringify(claims) },
      { title: "Created", className: "hint", cell: ({ createdAt }) => time(createdAt) },
      actions(buttons),
    ],
    empty: () =>
      sought
        ? empty("No user has this name", p("The search needs the whole username."))
        : empty(
            "No users yet",
            p("People sign up through ", code("POST /user/register"), ", or you can add them here."),
          ),
    read: pagesOf(path, () => ({ username: sought })),
  });
  void refresh();

  const input = h("input", { type: "search", ariaLabel: "Find a username", placeholder: "Find a username" });
  /** @param {Event} event */
  const find = (event) => {
    event.preventDefault();
    sought = input.value.trim();
    void table.restart();
  };
  const create = button("New user", () => editUser(path).then(refresh), "primary");
  return [box("toolbar", h("form", { onsubmit: find }, input, h("button", {}, "Find")), create), table.element];
}
