// The form that creates or edits one object.
//
// Invariant: an edit sends only the fields that were touched, so it keeps what others changed meanwhile.

import { call, Refusal } from "../api.js";
import { ask, jsonIn, labelled } from "../dialog.js";
import { h, toast } from "../dom.js";
import { own, parse, pretty } from "../json.js";

/** @typedef {import("../api.js").Doc} Doc */
/** @typedef {import("../api.js").Field} Field */
/** @typedef {{appId: string, model: string, fields: Record<string, Field>}} Place */

const LINE_CHARS = 80;
const SAMPLES = { date: "2030-01-31T09:30:00Z", array: "[…]", object: "{…}", json: "any JSON" };
const DONE = { POST: "Created", PATCH: "Saved", DELETE: "Deleted" };

/** The server keeps fields by name. People look for required ones and text first, and for structures last.
 * @param {Record<string, Field>} fields */
export function inReadingOrder(fields) {
  const types = ["string", "boolean", "integer", "number", "date", "array", "object", "json"];
  const rank = (/** @type {Field} */ { type, required }) => types.indexOf(type) - (required ? types.length : 0);
  return Object.entries(fields).sort(([, a], [, b]) => rank(a) - rank(b));
}

/** Makes one write and waits for its outcome.
 * @param {Place} place @param {keyof typeof DONE} method @param {string | undefined} id @param {unknown} [body] */
export async function write({ appId, model }, method, id, body) {
  const receipt = await call(method, ["model", model, ...(id ? [id] : [])], { appId, body, query: { wait: true } });
  toast(receipt.status === "queued" ? "The write is queued" : `${DONE[method]} ${receipt.id}`);
}

/** A control for a field, and how to read it. A blank one means that the field is absent.
 * @param {string} name @param {Field} field @param {unknown} value */
function controlFor(name, { type, enum: allowed }, value) {
  const choices = allowed ?? (type === "boolean" ? [true, false] : undefined);
  if (choices) {
    const listed = value === undefined || choices.includes(value) ? choices : [...choices, value];
    const option = (/** @type {unknown} */ choice) =>
      h("option", { value: JSON.stringify(choice), selected: choice === value }, String(choice));
    const control = h("select", { name }, h("option"), ...listed.map(option));
    return { control, read: () => (control.value ? parse(control.value) : undefined) };
  }
  const isText = type === "string" || type === "date";
  const isNumber = type === "number" || type === "integer";
  const text = value === undefined ? "" : isText ? String(value) : pretty(value);
  const isLong = !(isText || isNumber) || text.length > LINE_CHARS || /[\r\n]/.test(text);
  const placeholder = own(SAMPLES, type) ?? "";
  const control = h(isLong ? "textarea" : "input", { name, value: text, placeholder, className: isText ? "" : "mono" });
  const read = () => {
    if (isText) return control.value || undefined;
    if (isNumber && !/^\s*(-?(0|[1-9]\d*)(\.\d+)?(e[+-]?\d+)?)?\s*$/i.test(control.value)) {
      throw new Refusal({ code: "invalid_object", message: "Write a number such as 12 or -0.5.", field: name });
    }
    return jsonIn(control);
  };
  return { control, read };
}

/** @param {Field} field */
function hintFor({ type, items, required, default: fallback }) {
  const notes = [required && "required", fallback !== undefined && `default ${JSON.stringify(fallback)}`];
  return [items ? `array of ${items.type}` : type, ...notes].filter(Boolean).join(", ");
}

/** Opens the form for `object`, or for a new one. @param {Place} place @param {Doc} [object] */
export function editObject(place, object) {
  const entries = inReadingOrder(place.fields).map(([name, field]) => {
    const { control, read } = controlFor(name, field, own(object, name));
    return { name, control, read, initial: control.value, element: labelled(name, control, hintFor(field)) };
  });
  const elements = entries.map(({ element }) => element);
  const touched = () => entries.filter(({ control, initial }) => control.value !== initial);

  if (!object) {
    const id = h("input", { name: "id" });
    const submit = () => {
      const data = Object.fromEntries(touched().map(({ name, read }) => [name, read()]));
      return write(place, "POST", undefined, { ...data, id: id.value.trim() || undefined });
    };
    const options = { title: `New ${place.model}`, action: "Create", submit };
    return ask(options, ...elements, labelled("id", id, "made by the server if blank"));
  }
  const submit = () => {
    const patches = touched().map(({ name, read }) => {
      const value = read();
      return value === undefined ? { op: "remove", path: [name] } : { op: "replace", path: [name], value: [value] };
    });
    return patches.length && write(place, "PATCH", object.id, patches);
  };
  const creator = object.userId ? ` by user ${object.userId}` : "";
  const facts = h("p", { className: "hint" }, `Version ${object.version}, created ${object.createdAt}${creator}`);
  return ask({ title: `Edit ${object.id}`, action: "Save", submit }, facts, ...elements);
}
