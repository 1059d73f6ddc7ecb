// Filters and sort orders, with the server's meaning. Held by the shared vectors.

import { isObject, type Json, valueAt } from "./json.js";
import { fieldAt, type Schema, storedDate } from "./schema.js";

/** Orders two values of one type. Strings go by code point, where `<` would go by UTF-16 unit. */
function compare(a: unknown, b: unknown): number {
  if (typeof a !== "string" || typeof b !== "string") return Number(a) - Number(b);
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1);
}

/** The order of a query: absent values last in both directions, ties by id. */
export const comparator = (sort: readonly string[] = []): ((a: Json, b: Json) => number) => {
  const keys = [...sort, "id"].map((key) => (key[0] === "-" ? ([key.slice(1), -1] as const) : ([key, 1] as const)));
  return (a, b) => {
    for (const [path, direction] of keys) {
      const x = valueAt(a, path);
      const y = valueAt(b, path);
      if (x !== y) return x === undefined ? 1 : y === undefined ? -1 : direction * compare(x, y);
    }
    return 0;
  };
};

/** Tests one operator on a field's values: none if it is absent, several if it is an array. */
function holds(op: string, operand: unknown, values: unknown[], spell: (operand: unknown) => unknown): boolean {
  const equals = (item: unknown) => (item === null ? !values.length : values.includes(spell(item)));
  const order = () => (values.length ? compare(values[0], spell(operand)) : Number.NaN);
  switch (op.replace(/^\$/, "")) {
    case "eq":
      return equals(operand);
    case "ne":
      return !equals(operand);
    case "in":
      return (operand as unknown[]).some(equals);
    case "nin":
      return !(operand as unknown[]).some(equals);
    case "exists":
      return operand === values.length > 0;
    case "prefix":
      return values.some((value) => (value as string).startsWith(operand as string));
    case "gt":
      return order() > 0;
    case "gte":
      return order() >= 0;
    case "lt":
      return order() < 0;
    case "lte":
      return order() <= 0;
    default:
      return false;
  }
}

/** Whether a stored object passes a filter. May throw on a filter that the server would refuse. */
export const matches = (filter: Json, object: Json, fields?: Schema): boolean =>
  Object.entries(filter).every(([key, condition]) => {
    const passes = (inner: unknown) => matches(inner as Json, object, fields);
    if (/^\$?and$/.test(key)) return (condition as Json[]).every(passes);
    if (/^\$?or$/.test(key)) return (condition as Json[]).some(passes);
    if (/^\$?not$/.test(key)) return !passes(condition);
    const field = fieldAt(fields, key);
    const isDate = (field?.items ?? field)?.type === "date" || key === "createdAt" || key === "updatedAt";
    const values = [valueAt(object, key) ?? []].flat();
    return Object.entries(isObject(condition) ? condition : { eq: condition }).every(([op, operand]) =>
      holds(op, operand, values, isDate ? storedDate : (same) => same),
    );
  });
