// Builds the page. Invariant: a string only ever becomes a text node or a property, never markup.

/** @typedef {Node | string | false | undefined} Child */

/**
 * An element. Names with a hyphen are attributes; the others are properties.
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag
 * @param {Partial<HTMLElementTagNameMap[T]> & Record<`${string}-${string}`, string>} properties
 * @param {Child[]} children
 */
export function h(tag, properties = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(properties)) {
    if (name.includes("-")) element.setAttribute(name, String(value));
    else Object.assign(element, { [name]: value });
  }
  return fill(element, ...children);
}

/**
 * Replaces what an element holds.
 * @template {Element} E
 * @param {E} element
 * @param {Child[]} children
 */
export function fill(element, ...children) {
  element.replaceChildren(...children.filter((child) => child !== false && child !== undefined));
  return element;
}

/** @param {string} className @param {Child[]} children */
export const box = (className, ...children) => h("div", { className }, ...children);

/** @param {string} className @param {Child[]} children */
export const span = (className, ...children) => h("span", { className }, ...children);

/** A button. If `act` fails, a toast says why.
 * @param {string} text @param {() => unknown} act @param {string} className */
export function button(text, act, className = "") {
  const onclick = () =>
    Promise.resolve()
      .then(act)
      .catch((error) => toast(error.message, "bad"));
  return h("button", { type: "button", className, onclick }, text);
}

/** A small button in a table's row, which a screen reader names with its row's `subject`.
 * @param {string} text @param {string} subject @param {() => unknown} act */
export const rowButton = (text, subject, act) =>
  Object.assign(button(text, act, "quiet"), { ariaLabel: `${text} ${subject}` });

/** What stands in for a list with no entries. @param {string} title @param {Child[]} advice */
export const empty = (title, ...advice) => box("empty", h("h2", {}, title), ...advice);

/** @param {Child[]} children */
export const p = (...children) => h("p", {}, ...children);

/** @param {string} text */
export const code = (text) => h("code", {}, text);

/** A place for an error, which is read out when it is filled. */
export const alertBox = () => h("p", { className: "error", role: "alert" });

export const toasts = h("div", { className: "toasts", role: "status" });
const TOAST_MS = 5000;

/** Reports an outcome for a moment. @param {string} text @param {"good" | "bad"} tone */
export function toast(text, tone = "good") {
  const note = box(`toast ${tone}`, text);
  fill(toasts, note);
  setTimeout(() => note.remove(), tone === "bad" ? 3 * TOAST_MS : TOAST_MS);
}

/** `1 object`, `2,000 objects`. @param {number} count @param {string} noun */
export const counted = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;

/** An instant in the reader's zone, with the stored form as its tooltip. @param {string} instant */
export function time(instant) {
  const local = new Date(instant).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
  return h("time", { dateTime: instant, title: instant }, local);
}

/** The address of a screen. @param {string[]} path */
export const href = (...path) => `#/${path.map(encodeURIComponent).join("/")}`;
