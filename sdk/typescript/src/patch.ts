// Applies patches without touching the object given. Held by the shared vectors.

import { canonical, isObject, type Json, own, valueAt } from "./json.js";
import { type Field, fieldAt, type Schema, stored } from "./schema.js";
import type { Patch } from "./types.js";

/** A copy of `object` with `value` at `path`, or with nothing there if `value` is `undefined`. */
function withValue(object: unknown, [key = "", ...rest]: string[], value: unknown): Json {
  const parent = isObject(object) ? object : {};
  // A computed key makes an own property even when it is `__proto__`.
  const copy = { ...parent, [key]: rest.length ? withValue(own(parent, key), rest, value) : value };
  if (copy[key] === undefined) delete copy[key];
  return copy;
}

function operate(op: string, old: unknown, operand: unknown, field?: Field): unknown {
  if (op === "replace" && operand !== undefined) return operand;
  if (op === "remove") return undefined;
  if (op === "incr" || op === "decr") {
    const start = old ?? 0;
    if (typeof start === "number" && typeof operand === "number")
      return op === "incr" ? start + operand : start - operand;
  }
  const start = old ?? (field?.type === "string" ? "" : []);
  if (Array.isArray(start) && operand !== undefined) {
    if (op === "append") return [...start, operand];
    if (op === "prepend") return [operand, ...start];
    if (op === "pull") {
      const unwanted = canonical(field?.items ? stored(field.items, operand) : operand);
      return old && start.filter((item) => canonical(item) !== unwanted);
    }
  }
  if (typeof start === "string" && typeof operand === "string") {
    if (op === "append") return start + operand;
    if (op === "prepend") return operand + start;
  }
  throw new TypeError(`cannot ${op} here`);
}

/**
 * The patched object. Throws if a patch does not apply. With `fields`, values are checked and
 * spelled as the server stores them; without, they are taken as they are, as from a frame.
 */
export function applyPatches<T extends Json>(object: T, patches: readonly Patch[], fields?: Schema): T {
  let result: Json = object;
  for (const { op, path: paths, value: operands } of patches) {
    paths.forEach((path, index) => {
      const field = fieldAt(fields, path);
      const old = valueAt(result, path);
      const raw = operate(op, old, operands?.[index], field);
      const value = fields ? stored(field, raw) : raw;
      if (value !== old) result = withValue(result, path.split("."), value);
    });
  }
  return result as T;
}
