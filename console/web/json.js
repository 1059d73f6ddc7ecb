// JSON as people edit it: exact numbers, a compact layout, and the place of each key or mistake.

const LINE_CHARS = 100;
const STRING = /"(?:[ !#-[\]-\uffff]|\\["\\/bfnrt]|\\u[\da-fA-F]{4})*"/;
const NUMBER = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/;
/** Anything else is taken one character at a time. */
const TOKEN = new RegExp(`${STRING.source}|${NUMBER.source}|true|false|null|[^ \t\r\n]`, "g");

/** @type {{rawJSON?(text: string): unknown, isRawJSON?(value: unknown): boolean}} */
const exact = /** @type {object} */ (JSON);

/** Like `JSON.parse`, but a number too large for JavaScript keeps its digits, where the browser can do that.
 * @param {string} text @returns {any} */
export function parse(text) {
  /** @param {string} _key @param {unknown} value @param {{source: string}} [context] */
  const keepDigits = (_key, value, context) =>
    typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER && context && exact.rawJSON
      ? exact.rawJSON(context.source)
      : value;
  return JSON.parse(text, keepDigits);
}

/** `object[key]`, but blind to inherited names: a field may be called `constructor`.
 * @template V @param {Record<string, V> | undefined} object @param {string} key */
export const own = (object, key) => (object && Object.hasOwn(object, key) ? object[key] : undefined);

/** Indented JSON in which whatever fits on one line takes one.
 * @param {unknown} value @param {string} indent @param {number} used @returns {string} */
export function pretty(value, indent = "", used = 0) {
  if (typeof value !== "object" || !value || exact.isRawJSON?.(value)) return JSON.stringify(value);
  const [inner, isList] = [`${indent}  `, Array.isArray(value)];
  const parts = Object.entries(value).map(([key, item]) => {
    const label = isList ? "" : `${JSON.stringify(key)}: `;
    return label + pretty(item, inner, inner.length + label.length);
  });
  const line = isList ? `[${parts.join(", ")}]` : parts.length ? `{ ${parts.join(", ")} }` : "{}";
  if (!line.includes("\n") && used + line.length <= LINE_CHARS) return line;
  return `${isList ? "[" : "{"}\n${inner}${parts.join(`,\n${inner}`)}\n${indent}${isList ? "]" : "}"}`;
}

/** A mistake at an offset of a text. */
export class Mistake extends Error {
  /** @param {string} message @param {number} offset */
  constructor(message, offset) {
    super(message);
    this.offset = offset;
  }
}

/**
 * The offset of each key, by its dotted path. Throws a `Mistake` if the text is not JSON, since
 * browsers' own errors do not all say where, and none minds a key that is given twice.
 * @param {string} text
 */
export function offsets(text) {
  /** @type {Map<string, number>} */
  const found = new Map();
  const tokens = [...text.matchAll(TOKEN)];
  let at = 0;
  const peek = () => tokens[at]?.[0] ?? "";
  const offset = () => tokens[at]?.index ?? text.length;
  /** @param {string} token */
  const eat = (token) => peek() === token && ++at;
  /** @param {string} wanted @returns {never} */
  const fail = (wanted) => {
    const seen = { "": "the end", '"': "a string that is not closed or has a bad escape" }[peek()];
    throw new Mistake(`expected ${wanted}, but found ${seen ?? peek().slice(0, 40)}`, offset());
  };
  /** @param {Set<string>} taken */
  const key = (taken) => {
    if (!/^".*"$/s.test(peek())) fail("a key in double quotes");
    const name = JSON.parse(peek());
    if (taken.has(name)) throw new Mistake(`the key ${peek()} is given twice`, offset());
    taken.add(name);
    at++;
    return eat(":") ? name : fail("a colon");
  };
  /** @param {string} prefix */
  const value = (prefix) => {
    const close = eat("{") ? "}" : eat("[") ? "]" : undefined;
    if (!close) return /^(\d|.{2})/s.test(peek()) ? at++ : fail("a value");
    const taken = new Set();
    for (let index = 0; !eat(close); index++) {
      if (index && !eat(",")) fail(`a comma or ${close}`);
      const start = offset();
      const path = prefix + (close === "}" ? key(taken) : index);
      found.set(path, start);
      value(`${path}.`);
    }
    return at;
  };
  value("");
  if (peek()) fail("the end");
  return found;
}

/** Parses what someone typed, or throws a `Mistake`. @param {string} text */
export function parseTyped(text) {
  offsets(text);
  return parse(text);
}
