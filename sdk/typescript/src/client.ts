// The client that apps use. It only wires the session, socket, outbox and views together.

import { Auth, type TokenSource } from "./auth.js";
import { clearViews } from "./cache.js";
import { failure, NexxusError } from "./errors.js";
import type { Address } from "./http.js";
import { canonical, type Json, own, plain } from "./json.js";
import { type Known, Outbox, type OutboxNews, type Receipt, type Write } from "./outbox.js";
import { predict } from "./predict.js";
import type { ModelSchemas } from "./schema.js";
import { Socket, type Subscriber } from "./socket.js";
import { browserStore, memoryStore, type Store } from "./store.js";
import type {
  AnyModels,
  Applied,
  Changes,
  Fields,
  ModelName,
  Page,
  Patch,
  Query,
  User,
  WriteOptions,
} from "./types.js";
import { LiveQuery, type ViewHost, type ViewState } from "./view.js";

/** How to reach an app. */
export interface Options {
  /** The server, such as `http://127.0.0.1:8080`. */
  url: string;
  appId: string;
  /** Where the WebSocket worker is, if not at `url`. */
  socketUrl?: string;
  /** A key, or a source of an outside issuer's tokens, to use instead of signing in. */
  token?: TokenSource;
  /** By default IndexedDB in a browser; memory elsewhere, and with `token`. */
  store?: Store;
  /** A silent link is pinged after this long, and given up after as long again. Default 10,000. */
  heartbeatMs?: number;
}

/** A handle on a live query. Its properties are always current. */
export interface View<T> extends ViewState<T> {
  /** The same properties as one value, which stays the same value until something changes. */
  readonly state: ViewState<T>;
  /** Gives the items once the view is live. Rejects if the query is refused or the view is closed. */
  loaded(): Promise<readonly T[]>;
  close(): void;
}

/** What `Nexxus.on` reports. */
export interface Events {
  /** Someone has signed in or out, here or in another tab, or the session has ended. */
  user: User | undefined;
  /** A write was refused. This includes writes from before a reload, whose promises are gone. */
  rejected: { error: NexxusError; write: Write };
}

/** A client of one app. `M` is the `Models` interface that `nexxus app types` prints. */
export class Nexxus<M = AnyModels> {
  /** Resolves once the stored session is read, and so `user` is known. */
  readonly ready: Promise<void>;
  readonly #auth: Auth;
  readonly #host: ViewHost;
  readonly #views = new Map<string, LiveQuery>();
  readonly #events = new EventTarget();
  /** What `close` has to undo. */
  readonly #cleanups = new Set<() => void>();
  #models?: ModelSchemas;

  constructor({ url, appId, socketUrl = url, token, store: givenStore, heartbeatMs = 10_000 }: Options) {
    const addressOf = (given: string): Address => {
      const base = new URL(given, globalThis.location?.href).href.replace(/^ws/, "http").replace(/\/+$/, "");
      if (!/^https?:/.test(base)) throw failure("invalid_request", `"${given}" must start with http:// or https://`);
      return { url: base, appId };
    };
    const address = addressOf(url);
    const store =
      givenStore ?? (globalThis.indexedDB && !token ? browserStore(`nexxus ${address.url} ${appId}`) : memoryStore());
    const model = (name: string) => own(this.#models, name);
    const auth = new Auth(address, store, token, (before) => this.#sessionChanged(before));
    const socket = new Socket(addressOf(socketUrl), auth, heartbeatMs, () => {
      outbox.flush();
      void this.#fetchModels();
    });
    const outbox = new Outbox(auth, store, {
      find: (name, id) => this.#find(name, id),
      predict: (write, before) => predict(write, before, appId, auth.owner, model(write.model)?.fields),
      changed: (write, receipt) => this.#written(write, receipt),
    });
    this.ready = Promise.all([store.get<ModelSchemas>("models"), auth.ready, outbox.load()]).then(
      ([models]) => {
        this.#models ??= models;
        outbox.flush();
      },
      (cause) => Promise.reject(failure("storage", `the store cannot be read: ${cause}`)),
    );
    this.ready.catch(() => {}); // Each call that needs the store reports it.
    this.#auth = auth;
    this.#host = { store, socket, outbox, model, ready: this.ready, device: () => auth.session?.device.id };

    const unlisten = store.listen((message) => {
      const news = message as OutboxNews & { session?: true };
      if (news.session) void auth.load();
      else outbox.hear(news);
    });
    const onNetwork = ({ type }: Event) => {
      socket.networkChanged(type === "online");
      if (type === "online") outbox.flush();
    };
    for (const type of ["online", "offline"]) {
      globalThis.addEventListener?.(type, onNetwork);
      this.#cleanups.add(() => globalThis.removeEventListener?.(type, onNetwork));
    }
    this.#cleanups.add(unlisten);
  }

  /** Who is signed in. */
  get user(): User | undefined {
    return this.#auth.session?.user;
  }

  /** Calls `listener` on each such event, until the returned function is called. */
  on<E extends keyof Events>(event: E, listener: (value: Events[E]) => void): () => void {
    const handle = (raised: Event) => listener((raised as Event & { value: Events[E] }).value);
    this.#events.addEventListener(event, handle);
    return () => this.#events.removeEventListener(event, handle);
  }

  /** Creates a user and signs in as them. */
  register(username: string, password: string, details?: Json): Promise<User> {
    return this.signIn("/user/register", { username, password, details });
  }

  /** Signs in. Open views start over as the new user. */
  login(username: string, password: string): Promise<User> {
    return this.signIn("/user/login", { username, password });
  }

  /** Signs in through any route that answers with a session. */
  signIn(path: string, body: Json): Promise<User> {
    return this.#auth.signIn(path, body);
  }

  /** Signs out in every tab, and clears cached views and waiting writes. Works offline too. */
  async logout(): Promise<void> {
    const revoke = await this.#auth.forget();
    await Promise.all([this.#host.outbox.discard(), clearViews(this.#host.store, true), revoke().catch(() => {})]);
  }

  /** Reads the signed-in user again, with their current details and claims. */
  async me(): Promise<User> {
    const user = await this.request<User>("GET", "/user/me");
    await this.#auth.setUser(user);
    return user;
  }

  /** Calls any REST route with the session's token. */
  request<T = unknown>(method: string, path: string, body?: unknown): Promise<T> {
    return this.#auth.request(method, path, body);
  }

  /** One object, from the server. Rejects with `not_found` if it is missing or hidden. */
  async get<K extends ModelName<M>>(model: K, id: string): Promise<M[K]> {
    // No id starts with a dot, and in a URL `..` would name another route.
    if (!/^[^.]/.test(id)) throw failure("not_found", `there is no ${model} "${id}"`);
    return this.request("GET", `/model/${encodeURIComponent(model)}/${encodeURIComponent(id)}`);
  }

  /** One page of a query, from the server. */
  query<K extends ModelName<M>>(query: Query<M, K> & { cursor?: string; count?: boolean }): Promise<Page<M[K]>> {
    return this.request("POST", "/query", query);
  }

  /** Every object of a query, fetched a page at a time. */
  async *iterate<K extends ModelName<M>>(query: Query<M, K>): AsyncGenerator<M[K]> {
    let cursor: string | undefined;
    do {
      const page = await this.query({ ...query, cursor });
      yield* page.items;
      cursor = page.cursor;
    } while (cursor);
  }

  /** Creates an object. Like every write, it shows in views at once and waits out any time offline. */
  create<K extends ModelName<M>>(model: K, data: Fields<M[K]> & { id?: string }): Promise<Applied<M[K]>> {
    const { id = this.#host.outbox.newId(), ...fields } = data as Json & { id?: string };
    return this.#write({ action: "create", model, id, data: fields });
  }

  /** Creates the object, or replaces all its fields. */
  put<K extends ModelName<M>>(
    model: K,
    id: string,
    data: Fields<M[K]>,
    options?: WriteOptions,
  ): Promise<Applied<M[K]>> {
    return this.#write({ action: "put", model, id, data: data as Json, ...options });
  }

  /** Sets some fields, by dotted path. */
  update<K extends ModelName<M>>(
    model: K,
    id: string,
    changes: Changes<M[K]>,
    options?: WriteOptions,
  ): Promise<Applied<M[K]>> {
    const given = Object.entries(changes).filter(([, value]) => value !== undefined);
    const patches = given.map(([path, value]): Patch => ({ op: "replace", path: [path], value: [value] }));
    return this.#write({ action: "patch", model, id, patches, ...options });
  }

  /** Applies patches, all or none. */
  patch<K extends ModelName<M>>(
    model: K,
    id: string,
    patches: Patch<M[K]> | readonly Patch<M[K]>[],
    options?: WriteOptions,
  ): Promise<Applied<M[K]>> {
    return this.#write({ action: "patch", model, id, patches: [patches].flat() as Patch[], ...options });
  }

  /** Deletes an object. */
  delete(model: ModelName<M>, id: string, options?: WriteOptions): Promise<Applied<never>> {
    return this.#write({ action: "delete", model, id, ...options });
  }

  /** Sends an object of a transient model. It is worthless later, so it is neither kept nor retried. */
  async emit<K extends ModelName<M>>(model: K, data: Fields<M[K]>): Promise<void> {
    await this.request("POST", `/model/${encodeURIComponent(model)}`, data);
  }

  /** Calls `listener` with each new object of a transient model, until the returned function is called. */
  listen<K extends ModelName<M>>(
    query: Omit<Query<M, K>, "sort" | "limit">,
    listener: (object: M[K]) => void,
    onError: (error: NexxusError) => void = console.error,
  ): () => void {
    const subscriber: Subscriber = {
      query: plain(query),
      receive: ({ event, data }) => event === "model_created" && queueMicrotask(() => listener(data as M[K])),
      interrupted: (error) => error && queueMicrotask(() => onError(error)),
    };
    this.#host.socket.add(subscriber);
    return this.#untilClosed(() => this.#host.socket.remove(subscriber));
  }

  /** A sorted view that follows the query through changes and lost links. `listener` hears each new state. */
  subscribe<K extends ModelName<M>>(query: Query<M, K>, listener?: (state: ViewState<M[K]>) => void): View<M[K]> {
    const key = canonical(plain(query));
    const live = this.#views.get(key) ?? new LiveQuery(key, this.#host);
    this.#views.set(key, live);
    const current = () => live.state as ViewState<M[K]>;
    const waiting: [(items: readonly M[K][]) => void, (error: unknown) => void][] = [];
    let open = true;
    let told: ViewState<M[K]> | undefined;

    const answerWaiting = () => {
      if (!waiting.length) return;
      const { status, items, error = open ? undefined : failure("closed", "the view is closed") } = current();
      if (!error && status !== "live") return;
      for (const [resolve, reject] of waiting.splice(0)) error ? reject(error) : resolve(items);
    };
    const changed = () => {
      answerWaiting();
      if (!listener || !open || told === current()) return;
      told = current();
      listener(told);
    };
    live.listeners.add(changed);
    queueMicrotask(changed);

    const close = this.#untilClosed(() => {
      open = false;
      live.listeners.delete(changed);
      answerWaiting();
      // A moment later, so that a component that mounts again at once keeps its subscription.
      queueMicrotask(() => {
        if (!live.listeners.size && this.#views.get(key) === live && this.#views.delete(key)) live.close();
      });
    });
    const loaded = () =>
      new Promise<readonly M[K][]>((...settle) => {
        waiting.push(settle);
        answerWaiting();
      });
    return {
      get state() {
        return current();
      },
      get items() {
        return current().items;
      },
      get status() {
        return current().status;
      },
      get error() {
        return current().error;
      },
      get pending() {
        return current().pending;
      },
      loaded,
      close,
    };
  }

  /** Closes every view and stops sending. Waiting writes reject with `closed` but stay in the store. */
  close(): void {
    for (const cleanup of this.#cleanups) cleanup();
    this.#host.outbox.close();
    queueMicrotask(() => this.#host.socket.restart()); // The views have left it by then, so it stays shut.
  }

  #untilClosed(cleanup: () => void): () => void {
    const once = () => {
      if (this.#cleanups.delete(once)) cleanup();
    };
    this.#cleanups.add(once);
    return once;
  }

  async #write<T>(write: Omit<Write, "key">): Promise<Applied<T>> {
    const copy = plain(write); // Before any wait, as the caller may go on to change its object.
    await this.ready;
    return this.#host.outbox.add(copy) as Promise<Applied<T>>;
  }

  #viewsOf(model: string): LiveQuery[] {
    return [...this.#views.values()].filter(({ query }) => query.model === model);
  }

  #find(model: string, id: string): Known {
    const copies = this.#viewsOf(model).map((view) => view.find(id));
    return copies.reduce((best, copy) => ((copy?.version ?? 0) > (best?.version ?? 0) ? copy : best), undefined);
  }

  #written(write: Write, receipt?: Receipt): void {
    for (const view of this.#viewsOf(write.model)) view.written(write, receipt);
    if (receipt?.error && receipt.error.code !== "closed") {
      this.#raise("rejected", { error: new NexxusError(receipt.error), write });
    }
  }

  #sessionChanged(before: Auth["session"]): void {
    const { socket, outbox, store, device } = this.#host;
    const { user } = this;
    if (before?.device.id === device()) {
      void socket.renew();
    } else {
      for (const view of this.#views.values()) view.reset();
      socket.restart();
      // What is left when this fails is unreachable, and goes at the next change of session.
      clearViews(store).catch(() => {});
      if (user) outbox.discard(user.id).catch(() => {});
      outbox.flush();
    }
    if (canonical(before?.user) !== canonical(user)) this.#raise("user", user);
  }

  /** Learns the schema, which predictions need for dates and defaults. Without it they are only rougher. */
  async #fetchModels(): Promise<void> {
    try {
      const { models } = await this.request<{ models: ModelSchemas }>("GET", "/app");
      if (canonical(models) === canonical(this.#models)) return;
      this.#models = models;
      for (const view of this.#views.values()) view.refresh();
      await this.#host.store.set("models", models);
    } catch {
      // Tried again on the next connection.
    }
  }

  #raise<E extends keyof Events>(event: E, value: Events[E]): void {
    this.#events.dispatchEvent(Object.assign(new Event(event), { value }));
  }
}
