// The editor of an app's definition. It marks the line of each mistake, whether the browser or the server finds it.

import { call, Refusal } from "../api.js";
import { ask, confirm, labelled } from "../dialog.js";
import { alertBox, box, button, fill, h, href, p, span, toast } from "../dom.js";
import { Mistake, offsets, own, parse, pretty } from "../json.js";

/** @typedef {import("../api.js").App} App */
/** @typedef {{fields?: Record<string, Part>, items?: Part}} Part */

const TEMPLATE = {
  id: "my-app",
  name: "My app",
  authEnabled: false,
  models: {
    todo: {
      fields: {
        title: { type: "string", required: true },
        done: { type: "boolean", filterable: true, default: false },
      },
    },
  },
};

/** Unsaved text by app id, so that a look at another screen loses nothing. @type {Map<string, string>} */
const drafts = new Map();
addEventListener("beforeunload", (event) => drafts.size && event.preventDefault());
addEventListener("keychange", () => drafts.clear());

/** The paths of the models or fields that `after` lacks.
 * @param {Record<string, Part> | undefined} before @param {Record<string, Part> | undefined} after
 * @returns {string[]} */
const removed = (before, after, prefix = "") =>
  Object.entries(before ?? {}).flatMap(([name, old]) => {
    const kept = own(after, name);
    return kept ? removed((old.items ?? old).fields, (kept.items ?? kept).fields, `${prefix}${name}.`) : prefix + name;
  });

/** Where a refused field is, or else the nearest key above it. @param {string} text @param {string} field */
function offsetOf(text, field) {
  const [found, path] = [offsets(text), field.replace(/\[(\d+)\]/g, ".$1").split(".")];
  while (path.length && !found.has(path.join("."))) path.pop();
  return found.get(path.join("."));
}

/** A text area over a copy of its lines, which numbers them and holds the mark. @param {string} text */
function editor(text) {
  const input = h("textarea", { value: text, ariaLabel: "Definition", spellcheck: false, autocapitalize: "off" });
  const [lines, message] = [h("div", { ariaHidden: "true" }), alertBox()];
  /** @param {string} [problem] @param {number} [offset] */
  const mark = (problem, offset) => {
    const bad = offset === undefined ? -1 : input.value.slice(0, offset).split("\n").length - 1;
    const line = (/** @type {string} */ content, /** @type {number} */ index) =>
      box(
        index === bad ? "line bad" : "line",
        span("", content),
        index === bad && span("note", problem?.replace(/^`[^`]*`:? /, "")),
      );
    fill(lines, ...input.value.split("\n").map(line));
    fill(message, problem && (bad < 0 ? problem : `Line ${bad + 1}: ${problem}`));
    input.ariaInvalid = String(!!problem);
  };
  const reveal = () => lines.querySelector(".bad")?.scrollIntoView({ block: "center" });
  return { input, message, mark, reveal, element: box("editor", box("sheet", lines, input)) };
}

/** @param {App} app */
async function deleteApp({ id }) {
  const typed = h("input", { name: "id", autocomplete: "off", autofocus: true });
  const submit = () => {
    if (typed.value.trim() === id) return call("DELETE", ["admin", "app", id]);
    throw new Refusal({ code: "invalid_request", message: `Type ${id} to go on.`, field: "id" });
  };
  const warning = p("Its objects, users and keys go with it, for good.");
  const options = { title: `Delete ${id}?`, action: "Delete", isDangerous: true, submit };
  if (!(await ask(options, warning, labelled("Type the app's id", typed)))) return;
  drafts.delete(id);
  toast(`Deleted ${id}`);
  location.hash = href("apps");
}

/** Stores a definition, and says whether it did. It asks first if data would go.
 * @param {App} definition @param {string | undefined} editedId */
async function store(definition, editedId) {
  const refuse = (/** @type {string} */ message) => new Refusal({ code: "invalid_app", message, field: "id" });
  const id = definition?.id;
  if (typeof id !== "string" || !/^[a-z]/.test(id)) throw refuse("`id` must be text that starts with a-z");
  if (editedId && id !== editedId) throw refuse(`\`id\` cannot change; it is "${editedId}"`);
  /** @type {App | undefined} */
  const stored = await call("GET", ["admin", "app", id]).catch((error) => {
    if (error.code !== "not_found") throw error;
  });
  if (stored && !editedId) throw refuse(`the app "${id}" exists already`);
  const lost = removed(stored?.models, definition.models).join(", ");
  if (lost && !(await confirm("Remove stored data?", `These go, with their data: ${lost}.`, "Remove", () => {}))) {
    return false;
  }
  await call("PUT", ["admin", "app", id], { body: definition });
  return true;
}

/** Edits `app`, or a new one. @param {App | undefined} app @param {AbortSignal} signal */
export function definitionScreen(app, signal) {
  const draftId = app?.id ?? "";
  let saved = pretty(app ?? TEMPLATE);
  const { input, message, mark, reveal, element } = editor(drafts.get(draftId) ?? saved);
  const state = span("hint");

  const edited = () => {
    if (input.value === saved) drafts.delete(draftId);
    else drafts.set(draftId, input.value);
    fill(state, drafts.has(draftId) ? "Not saved. Ctrl+Enter saves." : "Changes take effect without a restart.");
    try {
      offsets(input.value);
      mark();
    } catch (error) {
      mark(/** @type {Mistake} */ (error).message, /** @type {Mistake} */ (error).offset);
    }
  };
  const save = async () => {
    const text = input.value;
    try {
      offsets(text);
      const definition = parse(text);
      if (!(await store(definition, app?.id))) return;
      saved = text;
      edited();
      toast(`Saved ${definition.id}`);
      if (!app && !signal.aborted) location.hash = href("app", definition.id, "data");
    } catch (error) {
      const { message, field = "" } = /** @type {Refusal} */ (error);
      const offset = error instanceof Mistake ? error.offset : offsetOf(text, field);
      mark(message, offset);
      if (offset !== undefined) input.setSelectionRange(offset, offset);
      input.focus({ preventScroll: true });
      reveal();
    }
  };
  input.oninput = edited;
  input.onkeydown = (event) => {
    if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
    event.preventDefault();
    void save();
  };
  edited();
  const remove = app && button("Delete app", () => deleteApp(app));
  return [box("toolbar", p(state), remove, button(app ? "Save" : "Create app", save, "primary")), element, message];
}
