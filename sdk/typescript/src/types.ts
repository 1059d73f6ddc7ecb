// The public types: how an app's model interfaces turn into typed filters, patches and writes.

/** An object of any model: the type of everything when the client is given no models. */
export interface Doc {
  id: string;
  version: number;
  [field: string]: unknown;
}

/** The models of a client that was given none. */
export type AnyModels = Record<string, Doc>;

/** The name of one of the models `M`. */
export type ModelName<M> = keyof M & string;

type SystemField = "id" | "type" | "appId" | "userId" | "version" | "createdAt" | "updatedAt";

/** A value as it may be written: a `Date` for a date, and `null` for an optional field. */
export type Input<V> = unknown extends V
  ? unknown
  : V extends string
    ? string extends V
      ? string | Date
      : V
    : V extends readonly (infer Item)[]
      ? readonly Input<Item>[]
      : V extends object
        ? { [K in keyof V]: Input<V[K]> | (undefined extends V[K] ? null : never) }
        : V;

type Own<T> = { [K in keyof T as K extends SystemField ? never : K]: T[K] };

/** What a write may set: the model without its system fields. */
export type Fields<T> = Input<Own<T>>;

/** The dotted paths into `T`. */
export type Path<T> = string extends keyof T
  ? string
  : {
      [K in keyof T & string]-?: NonNullable<T[K]> extends readonly unknown[]
        ? K
        : NonNullable<T[K]> extends object
          ? K | `${K}.${Path<NonNullable<T[K]>>}`
          : K;
    }[keyof T & string];

type At<T, P> = P extends keyof T
  ? T[P]
  : P extends `${infer Head extends keyof T & string}.${infer Rest}`
    ? At<NonNullable<T[Head]>, Rest>
    : unknown;

type Operand<V> = Input<V extends readonly (infer Item)[] ? Item : V>;

interface Operators<V> {
  eq?: V | null;
  ne?: V | null;
  in?: readonly V[];
  nin?: readonly V[];
  gt?: V;
  gte?: V;
  lt?: V;
  lte?: V;
  prefix?: V & string;
  exists?: boolean;
}

type Condition<V> = V | null | Operators<V> | { [K in keyof Operators<V> as `$${K}`]: Operators<V>[K] };

/** A filter on `T`. Keys side by side mean AND, and a bare value means `eq`. */
export type Filter<T> = string extends keyof T
  ? Record<string, unknown>
  : { [P in Path<T>]?: Condition<Operand<NonNullable<At<T, P>>>> } & {
      $and?: readonly Filter<T>[];
      $or?: readonly Filter<T>[];
      $not?: Filter<T>;
    };

/** Which objects of the model `K` to read, and in what order. */
export interface Query<M = AnyModels, K extends ModelName<M> = ModelName<M>> {
  model: K;
  /** Only the object with this id. */
  modelId?: string;
  /** Only objects that this user created. */
  userId?: string;
  filter?: Filter<M[K]>;
  /** Paths, with `-` in front for descending order. */
  sort?: readonly (Path<M[K]> | `-${Path<M[K]>}`)[];
  /** The size of a page, or of a live window. */
  limit?: number;
}

/** New values by dotted path. `null` removes a field and `undefined` leaves it alone. */
export type Changes<T> = { [P in Path<Own<T>>]?: Input<At<T, P>> | null };

/** One operation, with `value[i]` for `path[i]`. */
export interface Patch<T = Doc> {
  op: "replace" | "remove" | "incr" | "decr" | "append" | "prepend" | "pull";
  path: readonly Path<Own<T>>[];
  value?: readonly unknown[];
}

/** One page of a query. */
export interface Page<T> {
  items: T[];
  /** Absent on the last page. */
  cursor?: string;
  /** Present if the query had `count: true`. */
  total?: number;
}

/** A condition on a write. */
export interface WriteOptions {
  /** Refuse the write with `version_mismatch` unless the object has this version. */
  ifVersion?: number;
}

/** The receipt of a write that took effect. */
export interface Applied<T> {
  id: string;
  version: number;
  /** The object as stored. Absent after a delete, or if the author may not read it. */
  data?: T;
}

/** A signed-in user. */
export interface User {
  id: string;
  username: string;
  details?: Record<string, unknown>;
  claims?: Record<string, unknown>;
}

/** A message on the WebSocket. */
export interface Frame {
  event: string;
  data?: unknown;
  metadata?: { channels?: string[]; id?: string; version?: number; updatedAt?: string };
  ref?: number;
}
