// A live query: the server's objects with this client's own writes laid over them, sorted.
//
// Invariant: a write shows from the moment it is made, without a flicker, until the stream holds
// it or it is refused. With no write under way, the items are exactly the replica's.

import { loadView, saveView } from "./cache.js";
import { failure, type NexxusError } from "./errors.js";
import { comparator, matches } from "./filter.js";
import type { Known, Outbox, Receipt, Write } from "./outbox.js";
import { Replica, subjectOf } from "./replica.js";
import type { ModelSchemas } from "./schema.js";
import type { Socket, Subscriber } from "./socket.js";
import type { Store } from "./store.js";
import type { Doc, Frame, Query } from "./types.js";

/**
 * - `loading`: waiting for the first answer. The items, if any, come from the cache.
 * - `live`: the items follow the server.
 * - `offline`: the link is down and is being restored. The items are the last known.
 * - `error`: the server refused the query. There are no items.
 */
export type Status = "loading" | "live" | "offline" | "error";

/** A view at one moment. It is never changed; each change makes a new one. */
export interface ViewState<T> {
  readonly items: readonly T[];
  readonly status: Status;
  readonly error?: NexxusError;
  /** The ids of the objects that have writes waiting for the server. */
  readonly pending: ReadonlySet<string>;
}

/** What a live query needs from its client. */
export interface ViewHost {
  store: Store;
  socket: Socket;
  outbox: Outbox;
  ready: Promise<void>;
  device(): string | undefined;
  model(name: string): ModelSchemas[string] | undefined;
}

/** An applied write whose frame has not come yet. */
interface Awaited {
  object: Doc | null;
  version: number;
  /** How many `subscribe` requests had been sent. Any later snapshot includes the write. */
  requests: number;
}

const SAVE_DELAY_MS = 200;
// No frame comes for an object that was created and deleted again while the link was down.
const FRAME_PATIENCE_MS = 5000;

/** The state that all handles on one query share. */
export class LiveQuery implements Subscriber {
  readonly query: Query;
  readonly listeners = new Set<() => void>();
  readonly #key: string;
  readonly #host: ViewHost;
  readonly #awaited = new Map<string, Awaited>();
  /** The newest version heard of each object that has writes waiting. */
  readonly #heard = new Map<string, number>();
  #replica = new Replica();
  #device?: string;
  #status: Status = "loading";
  #error?: NexxusError;
  #state?: ViewState<Doc>;
  #lastItems: readonly Doc[] = [];
  #requests = 0;
  #closed = false;
  #notifying = false;
  #saveTimer?: ReturnType<typeof setTimeout>;
  #doubtTimer?: ReturnType<typeof setTimeout>;

  constructor(key: string, host: ViewHost) {
    this.query = JSON.parse(key);
    this.#key = key;
    this.#host = host;
    void this.#start();
  }

  /** Worked out when it is read, so a burst of changes costs one sort. */
  get state(): ViewState<Doc> {
    this.#state ??= this.#compute();
    return this.#state;
  }

  /** The newest confirmed copy of an object. */
  find(id: string): Known {
    const awaited = this.#awaited.get(id);
    return awaited ? awaited.object : this.#replica.objects.get(id);
  }

  /** Forgets everything, because the session is now another's. */
  reset(): void {
    this.#clear("loading");
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#doubtTimer);
    if (this.#saveTimer) this.#save();
    this.#host.socket.remove(this);
  }

  resume(): object | undefined {
    this.#requests++;
    this.#device = this.#host.device();
    const { objects, generation } = this.#replica;
    if (!objects.size) return undefined;
    return { have: Object.fromEntries([...objects].map(([id, { version }]) => [id, version])), generation };
  }

  receive(frame: Frame): void {
    let changed: boolean;
    try {
      changed = this.#replica.apply(frame);
    } catch {
      this.#host.socket.subscribe(this, true);
      return;
    }
    if (frame.event === "subscribed") {
      this.#replica.staged = undefined;
    } else if (frame.event.startsWith("model_")) {
      const { id, version } = subjectOf(frame) ?? {};
      if (this.#host.outbox.has(this.query.model, id)) this.#heard.set(id, version);
      if (version >= (this.#awaited.get(id)?.version ?? Infinity)) changed = this.#awaited.delete(id);
    } else if (changed) {
      this.#status = "live";
      this.#error = undefined;
      for (const [id, { version, requests }] of this.#awaited) {
        if (requests < this.#requests || this.#holds(id, version)) this.#awaited.delete(id);
      }
    }
    if (!changed) return;
    this.#saveTimer ??= setTimeout(() => this.#save(), SAVE_DELAY_MS);
    this.refresh(true);
  }

  interrupted(error?: NexxusError): void {
    if (error) {
      this.#clear("error", error);
      void saveView(this.#host.store, this.#device, this.#key);
    } else if (this.#status !== "offline") {
      if (this.#saveTimer) this.#save();
      this.#status = "offline";
      this.#error = undefined;
      this.refresh();
    }
  }

  /** A write to this model has been made or, with its receipt, decided. */
  written({ id, action, model }: Write, receipt?: Receipt): void {
    const version = receipt?.version;
    const object = action === "delete" ? null : receipt?.data;
    if (version && object !== undefined && !this.#holds(id, version)) {
      const shown = this.#replica.objects.has(id) || this.#awaited.has(id);
      if (shown || this.#admits(object)) this.#awaitFrame(id, { object, version, requests: this.#requests });
    }
    if (!this.#host.outbox.has(model, id)) this.#heard.delete(id);
    this.refresh();
  }

  /** Tells the listeners once for a run of changes. Frames come one per task, so they wait a task. */
  refresh(fromStream = false): void {
    this.#state = undefined;
    if (this.#notifying) return;
    this.#notifying = true;
    (fromStream ? setTimeout : queueMicrotask)(() => {
      this.#notifying = false;
      // One microtask each, so that a listener that throws does not silence the rest.
      for (const listener of this.listeners) queueMicrotask(() => this.listeners.has(listener) && listener());
    });
  }

  async #start(): Promise<void> {
    const host = this.#host;
    try {
      await host.ready;
    } catch (error) {
      return this.#clear("error", error as NexxusError);
    }
    const device = host.device();
    const cached = await loadView(host.store, device, this.#key);
    if (this.#closed) return;
    if (cached && device === host.device()) {
      this.#replica.objects = new Map(cached.items.map((item) => [item.id, item]));
      this.#replica.generation = cached.generation;
      this.refresh();
    }
    this.#device = host.device();
    host.socket.add(this);
  }

  #clear(status: Status, error?: NexxusError): void {
    clearTimeout(this.#saveTimer);
    this.#saveTimer = undefined;
    this.#replica = new Replica();
    this.#awaited.clear();
    this.#heard.clear();
    this.#lastItems = [];
    this.#status = status;
    this.#error = error;
    this.refresh();
  }

  #save(): void {
    clearTimeout(this.#saveTimer);
    this.#saveTimer = undefined;
    const { objects, generation } = this.#replica;
    void saveView(this.#host.store, this.#device, this.#key, { items: [...objects.values()], generation });
  }

  #holds(id: string, version: number): boolean {
    return Math.max(this.#replica.objects.get(id)?.version ?? 0, this.#heard.get(id) ?? 0) >= version;
  }

  /** Shows a write until its frame comes. If none does, a resume settles the matter. */
  #awaitFrame(id: string, awaited: Awaited): void {
    if (this.#status === "error") return;
    this.#awaited.set(id, awaited);
    if (this.#awaited.size === 1) this.#doubt();
  }

  #doubt(): void {
    clearTimeout(this.#doubtTimer);
    const [oldest] = this.#awaited.values();
    if (!oldest) return;
    this.#doubtTimer = setTimeout(() => {
      const stuck = [...this.#awaited.values()].includes(oldest);
      if (stuck && this.#status === "live") this.#host.socket.subscribe(this);
      this.#doubt();
    }, FRAME_PATIENCE_MS);
  }

  #admits(object: Known): object is Doc {
    const { model, modelId, userId, filter } = this.query;
    if (!object || (modelId ?? object.id) !== object.id || (userId ?? object.userId) !== object.userId) return false;
    try {
      return matches(filter ?? {}, object, this.#host.model(model)?.fields);
    } catch {
      return false; // The server is about to refuse the filter.
    }
  }

  #compute(): ViewState<Doc> {
    const { model, sort, limit } = this.query;
    const pending = new Set<string>();
    const error = this.#host.model(model)?.transient
      ? failure("invalid_query", `${model} is transient, so it has no view: use listen()`)
      : this.#error;
    if (error) return { items: [], status: "error", error, pending };

    const objects = new Map(this.#replica.objects);
    const lay = (id: string, object: Known) => {
      if (this.#admits(object)) objects.set(id, object);
      else if (object !== undefined) objects.delete(id);
    };
    for (const [id, { object }] of this.#awaited) lay(id, object);
    for (const [id, object] of this.#host.outbox.pending(model)) {
      lay(id, object);
      pending.add(id);
    }

    // Starting from the last order leaves the sort next to nothing to do.
    const ordered: Doc[] = [];
    for (const { id } of this.#lastItems) {
      const object = objects.get(id);
      if (object && objects.delete(id)) ordered.push(object);
    }
    const items = ordered.concat([...objects.values()]).sort(comparator(sort));
    // No frame will come for an object beyond the window.
    for (const { id } of items.splice(limit ?? Infinity)) {
      if (!this.#replica.objects.has(id)) this.#awaited.delete(id);
    }
    this.#lastItems = items;
    return { items, status: this.#status, pending };
  }
}
