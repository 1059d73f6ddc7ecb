// Writes that the server has not answered yet, and what each is expected to do.
//
// Invariant: a write is stored before it is sent and until its outcome is known. One tab at a time
// sends the oldest ones, each under its idempotency key, so they take effect once and in order.
// Held by the test "a write whose answer is lost takes effect once".

import type { Auth } from "./auth.js";
import { backoffMs, type ErrorBody, failure, isFinal, isPassing, NexxusError } from "./errors.js";
import { type Json, plain } from "./json.js";
import type { Store } from "./store.js";
import type { Applied, Doc, Patch } from "./types.js";

/** One entry of `POST /write`. */
export interface Write {
  action: "create" | "put" | "patch" | "delete";
  model: string;
  id: string;
  data?: Json;
  patches?: readonly Patch[];
  ifVersion?: number;
  key: string;
}

/** An object as far as this client knows: `null` if it is gone, `undefined` if nothing is known. */
export type Known = Doc | null | undefined;

interface Entry {
  write: Write;
  owner: string;
  /**
   * The object before and after the write. Views show `after` rather than patch the server's copy,
   * because that copy may already hold the write: its frame can come before its receipt.
   */
  before: Known;
  after: Known;
}

/** The server's answer to one write. */
export type Receipt = Partial<Applied<Doc>> & { status: string; error?: ErrorBody };

/** What the outboxes of several tabs tell each other. */
export interface OutboxNews {
  queued?: Entry;
  settled?: [key: string, receipt: Receipt];
}

/** What the outbox needs from its client. */
export interface OutboxHost {
  /** The newest copy of an object that the server has confirmed. */
  find(model: string, id: string): Known;
  /** The object after `write`. */
  predict(write: Write, before: Known): Known;
  /** A write has joined the outbox or, with its receipt, left it. */
  changed(write: Write, receipt?: Receipt): void;
}

const WRITES_MAX = 10_000;
const BATCH_WRITES_MAX = 100;
const BATCH_CHARS_MAX = 500_000;

const storeKey = ({ owner, write }: Entry) => `write ${owner} ${write.key}`;
const objectKey = (model: string, id: string) => `${model} ${id}`;

/** The pending writes of one client, and of the tabs that share its store. */
export class Outbox {
  readonly #auth: Auth;
  readonly #store: Store;
  readonly #host: OutboxHost;
  readonly #entries = new Map<string, Entry>();
  readonly #byObject = new Map<string, Entry[]>();
  /** The promises of the writes that were made by this client. */
  readonly #waiters = new Map<string, (receipt: Receipt) => void>();
  #clock = 0;
  #batchSize = BATCH_WRITES_MAX;
  #attempts = 0;
  #retry?: ReturnType<typeof setTimeout>;
  #flushing = false;
  #flushAgain = false;
  #closed = false;

  constructor(auth: Auth, store: Store, host: OutboxHost) {
    this.#auth = auth;
    this.#store = store;
    this.#host = host;
  }

  /** Picks up what earlier pages left behind. */
  async load(): Promise<void> {
    for (const entry of await this.#store.list<Entry>("write ")) this.#remember(entry);
  }

  /** A unique id that sorts after all earlier ones, even if the clock is set back. */
  newId(): string {
    this.#clock = Math.max(Date.now() * 1000, this.#clock + 1);
    const random = [...crypto.getRandomValues(new Uint32Array(3))].map((word) => word.toString(36));
    return this.#clock.toString(36).padStart(11, "0") + random.join("");
  }

  /** Shows the write at once, and settles when the server has applied or refused it. */
  add(request: Omit<Write, "key">): Promise<Applied<Doc>> {
    if (this.#closed) throw failure("closed", "the client is closed");
    if (this.#entries.size >= WRITES_MAX) throw failure("limit_exceeded", `${WRITES_MAX} writes are waiting already`);
    const write = plain({ ...request, key: this.newId() });
    const last = this.#last(objectKey(write.model, write.id));
    const before = last?.after === undefined ? this.#host.find(write.model, write.id) : last.after;
    const entry = { write, owner: this.#auth.owner, before, after: this.#host.predict(write, before) };
    this.#remember(entry);
    this.#store.set(storeKey(entry), entry).then(
      () => {
        this.#store.send({ queued: entry });
        this.flush();
      },
      (cause) => this.#refuse(write.key, "storage", `the write could not be stored: ${cause}`),
    );
    return new Promise((resolve, reject) => {
      this.#waiters.set(write.key, ({ error, id, version, data }) =>
        error ? reject(new NexxusError(error)) : resolve({ id, version, data } as Applied<Doc>),
      );
    });
  }

  /** Whether an object has writes waiting. */
  has(model: string, id: string): boolean {
    return this.#byObject.has(objectKey(model, id));
  }

  /** The objects of a model that the current user has writes waiting for, as they will be. */
  *pending(model: string): Iterable<[string, Known]> {
    for (const key of this.#byObject.keys()) {
      const last = this.#last(key);
      if (last?.write.model === model) yield [last.write.id, last.after];
    }
  }

  /** Takes in what another tab has done. */
  hear({ queued, settled }: OutboxNews): void {
    if (settled) this.#settle(...settled);
    // That tab may close before it has sent the write.
    if (queued && this.#remember(queued)) this.flush();
  }

  /** Refuses and forgets the waiting writes, but for those of `keep`. */
  async discard(keep?: string): Promise<void> {
    const error = { code: "signed_out", message: "its author signed out before the write was confirmed" };
    const entries = (await this.#store.list<Entry>("write ")).filter(({ owner }) => owner !== keep);
    await Promise.all(entries.map((entry) => this.#finish(entry, { status: "rejected", error })));
  }

  /** Sends what is waiting, now. */
  flush(): void {
    this.#flushAgain = true;
    if (!this.#flushing) void this.#drain();
  }

  /** Stops sending. Stored writes stay for the next client on the store. */
  close(): void {
    this.#closed = true;
    clearTimeout(this.#retry);
    for (const key of this.#waiters.keys())
      this.#refuse(key, "closed", "the client closed before the write was confirmed");
  }

  async #drain(): Promise<void> {
    this.#flushing = true;
    clearTimeout(this.#retry);
    try {
      while (this.#flushAgain && !this.#closed) {
        this.#flushAgain = false;
        await this.#store.lock("outbox", () => this.#sendBatch());
      }
    } catch (error) {
      const delayMs = this.#flushAgain ? backoffMs(0, error) : backoffMs(this.#attempts++, error);
      if (!this.#closed) this.#retry = setTimeout(() => this.flush(), delayMs);
    }
    this.#flushing = false;
  }

  async #sendBatch(): Promise<void> {
    const { owner } = this.#auth;
    const foreign = [...this.#entries].filter(([key, entry]) => entry.owner === owner && !this.#waiters.has(key));
    const oldest = await this.#store.list<Entry>(`write ${owner} `, this.#batchSize);
    if (!oldest.length) {
      // News of another tab's write can arrive after the news of its outcome.
      for (const [key] of foreign) this.#settle(key, { status: "applied" });
      this.#batchSize = BATCH_WRITES_MAX;
      return;
    }
    let chars = 0;
    const batch = oldest.filter(({ write }, index) => {
      chars += JSON.stringify(write).length;
      return !index || chars < BATCH_CHARS_MAX;
    });

    const receipts = await this.#post(batch, owner);
    let undecided = false;
    const finishing = receipts.map((receipt, index) => {
      const { status, error } = receipt;
      if (error ? !isPassing(error) : status === "applied") return this.#finish(batch[index] as Entry, receipt);
      undecided = true;
      return undefined;
    });
    await Promise.all(finishing);
    if (undecided) throw failure("unavailable", "a write is still queued");
    this.#attempts = 0;
    this.#flushAgain = true;
  }

  /** The receipts of a batch, or none if it has to be sent again in smaller parts. */
  async #post(batch: Entry[], owner: string): Promise<Receipt[]> {
    const body = { writes: batch.map(({ write }) => write) };
    try {
      return (await this.#auth.request<{ results: Receipt[] }>("POST", "/write?wait=true", body, owner)).results;
    } catch (error) {
      // A user's writes outlast their session, for the next sign-in. A token that was given is all there is.
      const badToken = (error as NexxusError).code === "unauthorized" && this.#auth.isGiven;
      if (!isFinal(error) && !badToken) throw error;
      // The request was refused whole. Halving finds the write at fault and spares the rest.
      this.#batchSize = Math.ceil(batch.length / 2);
      const { code, message, field, limit } = error as NexxusError;
      return batch.length > 1 ? [] : [{ status: "rejected", error: { code, message, field, limit } }];
    }
  }

  #finish(entry: Entry, receipt: Receipt): Promise<void> {
    // Announced before it is deleted: if this tab dies in between, the write is only asked about again.
    this.#store.send({ settled: [entry.write.key, receipt] });
    this.#settle(entry.write.key, receipt);
    return this.#store.set(storeKey(entry), undefined);
  }

  #remember(entry: Entry): boolean {
    const { key, model, id } = entry.write;
    if (this.#entries.has(key)) return false;
    const copy = { ...entry };
    this.#clock = Math.max(this.#clock, Number.parseInt(key.slice(0, 11), 36));
    this.#entries.set(key, copy);
    this.#byObject.set(objectKey(model, id), [...(this.#byObject.get(objectKey(model, id)) ?? []), copy]);
    this.#host.changed(entry.write);
    return true;
  }

  #refuse(key: string, code: string, message: string): void {
    this.#settle(key, { status: "rejected", error: { code, message } });
  }

  #settle(key: string, receipt: Receipt): void {
    const entry = this.#entries.get(key);
    if (!entry) return;
    const { write } = entry;
    const object = objectKey(write.model, write.id);
    const siblings = this.#byObject.get(object) ?? [];
    const index = siblings.indexOf(entry);
    siblings.splice(index, 1);
    if (!siblings.length) this.#byObject.delete(object);
    this.#entries.delete(key);

    // The object's later writes were predicted on top of this one.
    let known = receipt.error ? entry.before : (receipt.data ?? entry.after);
    for (const later of siblings.slice(index).filter(({ owner }) => owner === entry.owner)) {
      later.before = known;
      known = later.after = this.#host.predict(later.write, known);
    }
    this.#host.changed(write, receipt);
    this.#waiters.get(key)?.(receipt);
    this.#waiters.delete(key);
  }

  #last(object: string): Entry | undefined {
    return this.#byObject.get(object)?.findLast(({ owner }) => owner === this.#auth.owner);
  }
}
