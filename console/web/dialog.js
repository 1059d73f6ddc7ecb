// Forms in a modal dialog. The browser keeps the focus inside, closes on Escape and gives the focus back.

import { Refusal } from "./api.js";
import { alertBox, box, button, fill, h, p, span } from "./dom.js";
import { parseTyped } from "./json.js";

/** @typedef {HTMLInputElement | HTMLTextAreaElement | HTMLSelectElement} Control */

/** A control with its label and a place for its errors. A refusal finds it by the control's name.
 * @param {string} label @param {Control} control @param {string} [hint] */
export function labelled(label, control, hint) {
  const id = `field-${control.name}`;
  Object.assign(control, { id, spellcheck: false }).setAttribute("aria-describedby", `${id}-hint ${id}-error`);
  return box(
    "field",
    h("label", { htmlFor: id }, label),
    Object.assign(span("hint", hint), { id: `${id}-hint` }),
    control,
    Object.assign(alertBox(), { id: `${id}-error` }),
  );
}

/** The JSON in a control, or `undefined` if it is blank. @param {Control} control */
export function jsonIn(control) {
  try {
    return control.value.trim() ? parseTyped(control.value) : undefined;
  } catch (error) {
    const message = `This is not JSON: ${/** @type {Error} */ (error).message}`;
    throw new Refusal({ code: "invalid_request", message, field: control.name });
  }
}

/** A form that runs `submit` once at a time, and shows a failure at the control that it names.
 * @param {() => unknown} submit @param {import("./dom.js").Child[]} controls @param {HTMLElement} actions */
export function form(submit, controls, actions) {
  const general = alertBox();
  const element = h("form", {}, box("fields", ...controls), general, actions);
  element.onsubmit = async (event) => {
    event.preventDefault();
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    for (const error of element.querySelectorAll(".error")) fill(error);
    // Not `element.elements`: a control of that name would hide it.
    const named = [...element.querySelectorAll("input, textarea, select")];
    for (const control of named) control.ariaInvalid = null;
    try {
      await submit();
    } catch (error) {
      const { message, field } = /** @type {Refusal} */ (error);
      const name = field?.split(/[.[]/)[0];
      const control = /** @type {Control | undefined} */ (named.find((each) => each.id === `field-${name}`));
      fill(control?.nextElementSibling ?? general, message);
      control?.setAttribute("aria-invalid", "true");
      control?.focus();
    }
    element.ariaBusy = null;
  };
  return element;
}

/**
 * Opens a form. Gives whether `submit` succeeded before the dialog closed.
 * @param {{title: string, action: string, isDangerous?: boolean, submit?: () => unknown}} options
 * @param {import("./dom.js").Child[]} controls
 * @returns {Promise<boolean>}
 */
export function ask({ title, action, isDangerous = false, submit }, ...controls) {
  const dialog = h("dialog", { ariaLabel: title });
  const cancel = Object.assign(
    button("Cancel", () => dialog.close()),
    { autofocus: isDangerous },
  );
  const accept = h("button", { className: isDangerous ? "danger" : "primary" }, action);
  const finish = async () => {
    await submit?.();
    dialog.close("done");
  };
  fill(dialog, h("h2", {}, title), form(finish, controls, box("actions", !!submit && cancel, accept)));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "done");
    };
  });
}

/** Asks before something that cannot be undone.
 * @param {string} title @param {string} consequence @param {string} action @param {() => unknown} submit */
export const confirm = (title, consequence, action, submit) =>
  ask({ title, action, isDangerous: true, submit }, p(consequence));
