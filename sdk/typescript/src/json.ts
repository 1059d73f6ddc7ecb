// JSON helpers that never lose a value silently and never look at a prototype.

import { failure } from "./errors.js";

/** A JSON object. */
export type Json = Record<string, unknown>;

/** Whether `value` is an object and not an array. */
export const isObject = (value: unknown): value is Json =>
  typeof value === "object" && value !== null && !Array.isArray(value);

/** `object[key]`, but blind to inherited names: a field may well be called `constructor`. */
export const own = <V>(object: Record<string, V> | undefined, key: string): V | undefined =>
  object && Object.hasOwn(object, key) ? object[key] : undefined;

/** The value at a dotted path, or `undefined`. */
export const valueAt = (object: unknown, path: string): unknown =>
  path.split(".").reduce((at, key) => (isObject(at) ? own(at, key) : undefined), object);

/** Like `JSON.stringify`, but refuses what that would turn into `null`, which means "remove". */
export const encode = (value: unknown): string =>
  JSON.stringify(value, function (this: Json, key, item: unknown) {
    const lost =
      typeof item === "number"
        ? !Number.isFinite(item)
        : typeof item === "bigint" || (item == null && this[key] !== null && (item === null || Array.isArray(this)));
    if (lost) throw failure("invalid_request", `"${key}" is ${this[key]}, which JSON cannot hold`);
    return item;
  });

/** A deep copy as the server will see it, with dates as strings and without `undefined`. */
export const plain = <T>(value: T): T => JSON.parse(encode(value));

/** JSON with sorted keys, so that equal values have equal text. */
export const canonical = (value: unknown): string =>
  JSON.stringify(value, (_key, item: unknown) =>
    isObject(item) ? Object.fromEntries(Object.entries(item).sort(([a], [b]) => (a < b ? -1 : 1))) : item,
  );

/** The length of `text` in UTF-8. */
export const byteLength = (text: string): number => new TextEncoder().encode(text).length;
