// The console's frame: asks for the admin key, and shows the screen that the address names.

import { adminKey, call, Refusal, setAdminKey } from "./api.js";
import { form, labelled } from "./dialog.js";
import { box, button, code, empty, fill, h, href, p, toasts } from "./dom.js";
import { appsScreen } from "./screens/apps.js";
import { connectionsScreen } from "./screens/connections.js";
import { dataScreen } from "./screens/data.js";
import { deadLettersScreen } from "./screens/dead-letters.js";
import { definitionScreen } from "./screens/definition.js";
import { keysScreen } from "./screens/keys.js";
import { pipelineScreen } from "./screens/pipeline.js";
import { usersScreen } from "./screens/users.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {import("./api.js").App} App */

/** A screen runs until its signal ends it.
 * @type {{path: string, title: string, screen(signal: AbortSignal): Child[] | Promise<Child[]>}[]} */
const SERVER_SCREENS = [
  { path: "apps", title: "Apps", screen: appsScreen },
  { path: "pipeline", title: "Pipeline", screen: pipelineScreen },
  { path: "dead-letters", title: "Dead letters", screen: deadLettersScreen },
];
/** @type {{path: string, title: string, screen(app: App, signal: AbortSignal, detail?: string): Child[]}[]} */
const APP_SCREENS = [
  { path: "data", title: "Data", screen: dataScreen },
  { path: "definition", title: "Definition", screen: definitionScreen },
  { path: "users", title: "Users", screen: usersScreen },
  { path: "keys", title: "Keys", screen: keysScreen },
  { path: "connections", title: "Connections", screen: connectionsScreen },
];

const brand = () => box("brand", h("img", { src: "icon.svg", alt: "" }), "Nexxus");

/** @param {string} title @param {string[]} path @param {boolean} isCurrent */
const link = (title, path, isCurrent) => h("a", { href: href(...path), ariaCurrent: isCurrent ? "page" : null }, title);

function signInPage() {
  const input = h("input", { name: "key", type: "password", required: true, autocomplete: "current-password" });
  const submit = async () => {
    const key = input.value.trim();
    const wrong = new Refusal({ code: "unauthorized", message: "This is not the server's admin key.", field: "key" });
    if (!/^[ -~]+$/.test(key)) throw wrong;
    await call("GET", ["admin", "app"], { key, query: { limit: 1 } }).catch((error) => {
      throw ["unauthorized", "token_expired", "forbidden"].includes(error.code) ? wrong : error;
    });
    setAdminKey(key);
  };
  const where = p("It is in ", code("nexxus-data/admin-key"), ", unless you set ", code("NEXXUS_ADMIN_KEY"), ".");
  const open = h("button", { className: "primary" }, "Open the console");
  const content = [brand(), h("h1", {}, "Sign in"), form(submit, [labelled("Admin key", input), where], open)];
  fill(document.body, h("main", { className: "sign-in" }, ...content));
  document.title = "Sign in · Nexxus";
  input.focus();
}

/** @param {string[]} path @param {AbortSignal} signal @returns {Promise<{title: string, content: Child[]}>} */
async function screenAt([section, id, tab = "data", detail], signal) {
  const top = SERVER_SCREENS.find(({ path }) => path === section);
  if (top) return { title: top.title, content: await top.screen(signal) };
  if (section === "new-app") return { title: "New app", content: definitionScreen(undefined, signal) };
  const chosen = APP_SCREENS.find(({ path }) => path === tab);
  if (section !== "app" || !id || !chosen) throw new Error("The console has no such page.");
  /** @type {App} */
  const app = await call("GET", ["admin", "app", id]);
  const tabs = APP_SCREENS.map(({ path, title }) => link(title, ["app", id, path], path === tab));
  const content = [h("nav", { className: "tabs", ariaLabel: "App" }, ...tabs), ...chosen.screen(app, signal, detail)];
  return { title: app.name || app.id, content };
}

let shown = new AbortController();

async function show() {
  shown.abort();
  shown = new AbortController();
  const { signal } = shown;
  if (!adminKey()) return signInPage();

  // Ids and model names never need escaping, so a path that has any names nothing.
  const path = (location.hash.slice(2) || "apps").split("/");
  const { title, content } = await screenAt(path, signal).catch((error) => ({
    title: "Cannot show this page",
    content: [empty(error.message, button("Try again", show))],
  }));
  if (signal.aborted) return;
  const section = path[0]?.includes("app") ? "apps" : path[0];
  const links = SERVER_SCREENS.map(({ path, title }) => link(title, [path], path === section));
  const signOut = button("Sign out", () => setAdminKey(), "quiet");
  const main = h("main", { tabIndex: -1 }, h("h1", {}, title), ...content);
  fill(document.body, h("header", {}, brand(), h("nav", { ariaLabel: "Server" }, ...links), signOut), main, toasts);
  document.title = `${title} · Nexxus`;
  main.focus({ preventScroll: true });
}

addEventListener("hashchange", show);
addEventListener("keychange", show);
void show();
