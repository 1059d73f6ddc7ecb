// Predicts how the server will store a value. The server alone decides what is valid: a value
// that fails here is still sent, and is merely not shown ahead of its receipt.

import { isObject, type Json, own } from "./json.js";

/** The part of a field's definition that shapes its stored value. */
export interface Field {
  type: string;
  items?: Field;
  fields?: Schema;
  default?: unknown;
}

/** Fields by name. */
export type Schema = Record<string, Field>;

/** An app's models, as `GET /app` gives them. */
export type ModelSchemas = Record<string, { fields?: Schema; transient?: boolean }>;

/** The definition of the field at a dotted path. Whatever is inside a `json` field is `json` too. */
export const fieldAt = (fields: Schema | undefined, path: string): Field | undefined =>
  path.split(".").reduce<Field | undefined>((at, key) => (at?.type === "json" ? at : own(at?.fields, key)), {
    type: "object",
    fields,
  });

/** A date in the server's one spelling. Throws if it is no date. */
export const storedDate = (value: unknown): string => new Date(value as string).toISOString();

/** `value` as it is stored in `field`: dates canonical, nulls gone. Throws if it does not fit. */
export function stored(field: Field | undefined, value: unknown, withDefaults = false): unknown {
  const type = field?.type;
  if (type === "json") return value;
  if (field && value == null) return undefined;
  if (type === "date") return storedDate(value);
  if (type === "array" && Array.isArray(value)) return value.map((item) => stored(field?.items, item, withDefaults));
  if (type === "object" && isObject(value)) {
    const result: Json = {};
    for (const name of Object.keys({ ...field?.fields, ...value })) {
      const child = own(field?.fields, name);
      const given = stored(child, own(value, name), withDefaults);
      const item = given === undefined && withDefaults ? stored(child, child?.default) : given;
      if (item !== undefined) result[name] = item;
    }
    return result;
  }
  if (type === "integer" ? Number.isSafeInteger(value) : type !== "object" && type === typeof value) return value;
  throw new TypeError("the value does not fit its field");
}
