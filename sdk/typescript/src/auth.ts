// The session: signing in and out, and keeping its token fresh.
//
// Invariant: the stored session changes only under the store's lock, after being read again. So
// of all the tabs that want a refresh, one spends the refresh token and the rest take its result.
// Held by the test "several tabs refresh together and stay signed in".

import { failure, NexxusError } from "./errors.js";
import { type Address, send } from "./http.js";
import type { Store } from "./store.js";
import type { User } from "./types.js";

/** A key, or a function that gives a current token of an outside issuer. */
export type TokenSource = string | (() => string | Promise<string>);

/** What a request is sent with. */
export interface Credential {
  token: string;
  /** When to get the next token, by this machine's clock. */
  refreshAt: number;
  user?: User;
}

interface Session extends Credential {
  device: { id: string };
  refreshToken: string;
}

/** Halfway through a token's life. Only its length is used, so a wrong clock does no harm. */
function halfLife(token: string): number {
  try {
    const { exp, iat } = JSON.parse(atob((token.split(".")[1] ?? "").replace(/-/g, "+").replace(/_/g, "/")));
    const seconds = exp - (iat ?? Date.now() / 1000);
    if (!Number.isNaN(seconds)) return Date.now() + Math.max(seconds * 500, 500);
  } catch {
    // A key, which never expires.
  }
  return Number.MAX_SAFE_INTEGER;
}

/** The session of one client. */
export class Auth {
  session?: Session;
  /** Settles once the stored session has been read. */
  readonly ready: Promise<void>;
  readonly #address: Address;
  readonly #store: Store;
  readonly #source?: TokenSource;
  readonly #changed: (before?: Session) => void;

  constructor(address: Address, store: Store, source: TokenSource | undefined, changed: (before?: Session) => void) {
    this.#address = address;
    this.#store = store;
    this.#source = source;
    this.#changed = changed;
    this.ready = this.load();
  }

  /** Whose writes these are: a user's id, or nothing for an anonymous device or a key. */
  get owner(): string {
    return this.session?.user?.id ?? "";
  }

  /** Whether the client was given its token, and so has no session to renew. */
  get isGiven(): boolean {
    return !!this.#source;
  }

  /** Takes over whatever session is stored. */
  async load(): Promise<void> {
    const stored = await this.#store.get<Session>("session");
    const before = this.session;
    if (this.#source || JSON.stringify(stored) === JSON.stringify(before)) return;
    this.session = stored;
    this.#changed(before);
  }

  /** A usable token other than `refused`. Without a session, an anonymous device is registered. */
  async credential(refused?: string): Promise<Credential> {
    const source = this.#source;
    if (source) {
      const token = typeof source === "string" ? source : await source();
      return { token, refreshAt: halfLife(token) };
    }
    await this.ready;
    const usable = () => {
      const { session } = this;
      return session && session.token !== refused && Date.now() < session.refreshAt ? session : undefined;
    };
    return usable() ?? this.#locked(async () => usable() ?? this.#renew());
  }

  /** Sends a request with a fresh token. With `owner`, it is sent as that author or not at all. */
  async request<T>(method: string, path: string, body?: unknown, owner?: string): Promise<T> {
    for (let refused: string | undefined; ; ) {
      const { token, user } = await this.credential(refused);
      if (owner !== undefined && owner !== (user?.id ?? "")) throw failure("signed_out", "the user has changed");
      try {
        return await send<T>(this.#address, method, path, body, token);
      } catch (error) {
        if (refused || (error as NexxusError).status !== 401) throw error;
        refused = token;
      }
    }
  }

  /** Starts the session that `path` answers with. */
  signIn(path: string, body: unknown): Promise<User> {
    return this.#locked(async () => {
      if (this.#source) throw failure("invalid_request", "a client that was given a token cannot sign in");
      return (await this.#start(path, body)).user as User;
    });
  }

  /** Keeps a changed profile with the session. */
  setUser(user: User): Promise<void> {
    return this.#locked(async () => {
      if (this.owner === user.id) await this.#save({ ...this.session, user });
    });
  }

  /** Forgets the session here, and gives a function that ends it on the server. */
  forget(): Promise<() => Promise<void>> {
    return this.#locked(async () => {
      const { session } = this;
      await this.#save(undefined);
      return async () => {
        if (!session) return;
        const { refreshToken, refreshAt } = session;
        const { token } =
          Date.now() < refreshAt
            ? session
            : await send<Session>(this.#address, "POST", "/user/refresh", { refreshToken });
        await send(this.#address, "POST", "/user/logout", undefined, token);
      };
    });
  }

  async #renew(): Promise<Session> {
    const { session } = this;
    if (!session) return this.#start("/device/register", { name: "nexxus-client" });
    try {
      return await this.#start("/user/refresh", { refreshToken: session.refreshToken });
    } catch (error) {
      if (error instanceof NexxusError && error.code === "unauthorized") await this.#save(undefined);
      throw error;
    }
  }

  async #start(path: string, body: unknown): Promise<Session> {
    const session = await send<Session>(this.#address, "POST", path, body);
    session.refreshAt = halfLife(session.token);
    await this.#save(session);
    return session;
  }

  async #save(session: Partial<Session> | undefined): Promise<void> {
    await this.#store.set("session", session);
    this.#store.send({ session: true });
    await this.load();
  }

  #locked<T>(task: () => Promise<T>): Promise<T> {
    return this.#store.lock("session", async () => {
      await this.load();
      return task();
    });
  }
}
