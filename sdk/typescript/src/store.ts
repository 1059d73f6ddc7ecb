// Where the session, the outbox and cached views are kept, and how the clients that share them
// (the tabs of a browser) take turns and hear of each other.

/** Storage shared by any number of clients of one app. Values are JSON-like. */
export interface Store {
  get<T>(key: string): Promise<T | undefined>;
  /** Stores `value`, or deletes the key if it is `undefined`. Calls take effect in order. */
  set(key: string, value: unknown): Promise<void>;
  /** The first `limit` values whose keys start with `prefix`, in key order. */
  list<T>(prefix: string, limit?: number): Promise<T[]>;
  /** Runs `task` while no other client runs one under the same name. */
  lock<T>(name: string, task: () => Promise<T>): Promise<T>;
  /** Tells the other clients. The sender may hear it too. */
  send(message: unknown): void;
  /** Hears what is sent, until the returned function is called. */
  listen(listener: (message: unknown) => void): () => void;
}

/** A lock among the callers in this process, first come first served. */
function localLock(): Store["lock"] {
  const tails = new Map<string, Promise<unknown>>();
  return (name, task) => {
    const result = (tails.get(name) ?? Promise.resolve()).then(task, task);
    tails.set(name, result);
    return result;
  };
}

/** A store that lasts as long as the process. The default outside browsers. */
export function memoryStore(): Store {
  const values = new Map<string, unknown>();
  const listeners = new Set<(message: unknown) => void>();
  return {
    get: async <T>(key: string) => values.get(key) as T | undefined,
    async set(key, value) {
      if (value === undefined) values.delete(key);
      else values.set(key, value);
    },
    list: async <T>(prefix: string, limit?: number) =>
      [...values.keys()]
        .filter((key) => key.startsWith(prefix))
        .sort()
        .slice(0, limit)
        .map((key) => values.get(key) as T),
    lock: localLock(),
    send(message) {
      for (const listener of listeners) queueMicrotask(() => listener(message));
    },
    listen(listener) {
      listeners.add(listener);
      return () => listeners.delete(listener);
    },
  };
}

/** A store in the IndexedDB database `name`, shared by the tabs of an origin. The default in browsers. */
export function browserStore(name: string): Store {
  let database: Promise<IDBDatabase> | undefined;
  const open = () =>
    new Promise<IDBDatabase>((resolve, reject) => {
      const request = indexedDB.open(name);
      request.onupgradeneeded = () => request.result.createObjectStore("values");
      request.onerror = () => reject(request.error);
      request.onsuccess = () => {
        // The browser closes it when site data is cleared; the next call opens it again.
        request.result.onclose = request.result.onversionchange = () => {
          request.result.close();
          database = undefined;
        };
        resolve(request.result);
      };
    });

  const run = async <T>(mode: IDBTransactionMode, act: (values: IDBObjectStore) => IDBRequest): Promise<T> => {
    database ??= open();
    const transaction = (await database).transaction("values", mode);
    const request = act(transaction.objectStore("values"));
    return new Promise((resolve, reject) => {
      transaction.oncomplete = () => resolve(request.result);
      transaction.onabort = () => reject(transaction.error);
    });
  };
  const set: Store["set"] = (key, value) =>
    run("readwrite", (values) => (value === undefined ? values.delete(key) : values.put(value, key)));

  // Pages on plain HTTP have no Web Locks. There the server's grace for refresh tokens and the
  // idempotency keys of writes make it harmless for two tabs to do the same thing at once.
  const inTurn = localLock();

  let sender: BroadcastChannel | undefined;
  return {
    get: (key) => run("readonly", (values) => values.get(key)),
    set,
    list: (prefix, limit) =>
      run("readonly", (values) => values.getAll(IDBKeyRange.bound(prefix, `${prefix}\uffff`), limit)),
    lock: (lock, task) => (navigator.locks ? navigator.locks.request(`${name} ${lock}`, task) : inTurn(lock, task)),
    send(message) {
      sender ??= new BroadcastChannel(name);
      sender.postMessage(message);
    },
    listen(listener) {
      const channel = new BroadcastChannel(name);
      channel.onmessage = (event) => listener(event.data);
      return () => channel.close();
    },
  };
}
