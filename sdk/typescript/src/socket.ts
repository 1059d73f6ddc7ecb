// One WebSocket for all of a client's subscriptions. It is open while there are any.
//
// Invariant: a subscriber gets only the frames that follow the answer to its own `subscribe`,
// and is told whenever that stream ends. Each end that is not final leads to another `subscribe`.

import type { Auth } from "./auth.js";
import { backoffMs, type ErrorBody, failure, isFinal, NexxusError } from "./errors.js";
import type { Address } from "./http.js";
import { byteLength } from "./json.js";
import type { Frame } from "./types.js";

/** Something that wants a query's frames. */
export interface Subscriber {
  query: object;
  /** Called just before each `subscribe`. Gives `have` and `generation` if it can resume. */
  resume?(): object | undefined;
  /** Takes `subscribed` and the channel's frames. */
  receive(frame: Frame): void;
  /** The stream has ended: for now without `error`, refused with it. */
  interrupted(error?: NexxusError): void;
}

interface Request {
  subscriber: Subscriber;
  bytes: number;
  resumed: boolean;
}

type Timer = ReturnType<typeof setTimeout>;
type Link = WebSocket & { terminate?(): void };

const MESSAGE_BYTES_MAX = 2 ** 20;
// A connection that lasted this long has proved itself, and backoff starts over.
const STABLE_MS = 5000;
const LINGER_MS = 1000;

/** The connection and its subscriptions. */
export class Socket {
  readonly #address: Address;
  readonly #auth: Auth;
  readonly #heartbeatMs: number;
  readonly #connected: () => void;
  /** Each subscriber, with the number of times in a row that it was told to try later. */
  readonly #subscribers = new Map<Subscriber, number>();
  readonly #unanswered = new Map<number | undefined, Request>();
  /** Queries that are spelled differently may share a channel. */
  readonly #channels = new Map<string, Set<Subscriber>>();
  readonly #timers = new Set<Timer>();
  #state: "idle" | "connecting" | "open" | "waiting" = "idle";
  #link?: Link;
  /** Rises when a connection is given up, so that its unfinished steps do nothing. */
  #epoch = 0;
  #attempts = 0;
  #ref = 0;
  #heard = false;
  #token?: string;
  #refusedToken?: string;
  #renewal?: Timer;
  #bytesMax = MESSAGE_BYTES_MAX;
  /** Why the last connection ended, until one succeeds. */
  #outage?: { error?: NexxusError };

  constructor(address: Address, auth: Auth, heartbeatMs: number, connected: () => void) {
    this.#address = address;
    this.#auth = auth;
    this.#heartbeatMs = heartbeatMs;
    this.#connected = connected;
  }

  add(subscriber: Subscriber): void {
    this.#subscribers.set(subscriber, 0);
    if (this.#state === "idle") this.restart();
    else if (this.#outage) subscriber.interrupted(this.#outage.error);
    else this.subscribe(subscriber);
  }

  remove(subscriber: Subscriber): void {
    this.#subscribers.delete(subscriber);
    this.#detach(subscriber);
    this.#sweep();
    // Not at once: a page that swaps one query for another should keep its connection.
    if (this.#state === "open") this.#later(LINGER_MS, () => this.#subscribers.size || this.restart());
    else if (!this.#subscribers.size) this.restart();
  }

  /** Asks for the subscriber's query, or asks again. `whole` forgoes resuming. */
  subscribe(subscriber: Subscriber, whole = false): void {
    if (this.#state !== "open" || !this.#subscribers.has(subscriber)) return;
    this.#detach(subscriber);
    const ref = ++this.#ref;
    const resume = subscriber.resume?.();
    for (const extra of resume && !whole ? [resume, undefined] : [undefined]) {
      const text = JSON.stringify({ event: "subscribe", data: { ...subscriber.query, ...extra }, ref });
      const bytes = byteLength(text);
      if (bytes > this.#bytesMax) continue;
      this.#unanswered.set(ref, { subscriber, bytes, resumed: !!extra });
      this.#link?.send(text);
      return;
    }
    subscriber.interrupted(failure("too_large", "the query does not fit in a message"));
  }

  /** Drops the connection and, if anyone listens, opens another at once. */
  restart(): void {
    this.#tearDown();
    this.#outage = undefined;
    if (this.#subscribers.size) void this.#connect();
  }

  /** The network has come or gone: stop waiting, or stop trusting the link. */
  networkChanged(online: boolean): void {
    if (online && this.#state === "waiting") this.restart();
    else if (!online && this.#state === "open") this.#lost();
  }

  /** Gives the server a newer token if there is one, and plans the next. */
  async renew(): Promise<void> {
    if (this.#state !== "open") return;
    const epoch = this.#epoch;
    const credential = await this.#auth.credential().catch(() => undefined);
    if (epoch !== this.#epoch) return;
    if (credential && credential.token !== this.#token) {
      this.#token = credential.token;
      this.#send("auth", { token: this.#token });
    }
    clearTimeout(this.#renewal);
    const delayMs = credential ? credential.refreshAt - Date.now() + 1 : backoffMs(4);
    // Checked at least every minute, since timers stand still while a machine sleeps.
    this.#renewal = setTimeout(() => this.renew(), Math.min(delayMs, 60_000));
  }

  async #connect(): Promise<void> {
    const epoch = this.#epoch;
    this.#state = "connecting";
    try {
      const { token } = await this.#auth.credential(this.#refusedToken);
      const Link = globalThis.WebSocket ?? (await import("ws")).WebSocket;
      if (epoch !== this.#epoch) return;
      const { url, appId } = this.#address;
      const link = new Link(`ws${url.slice(4)}/ws?app=${encodeURIComponent(appId)}`);
      this.#link = link;
      this.#token = token;
      // The token goes in a message, as addresses end up in the logs of proxies.
      link.onopen = () => this.#send("auth", { token });
      link.onmessage = ({ data }) => this.#receive(JSON.parse(data));
      link.onclose = ({ code }) => this.#closed(code);
      link.onerror = () => {}; // `close` follows.
      this.#heard = false;
      this.#watch(false);
    } catch (error) {
      if (epoch === this.#epoch) this.#lost(isFinal(error) ? error : undefined, error);
    }
  }

  /** After one silent period, pings. After a second, gives the link up. */
  #watch(wasSilent: boolean): void {
    this.#later(this.#heartbeatMs, () => {
      const silent = !this.#heard;
      this.#heard = false;
      if (silent && wasSilent) return this.#lost();
      if (silent && this.#state === "open") this.#send("ping");
      this.#watch(silent);
    });
  }

  #receive(frame: Frame): void {
    this.#heard = true;
    const { event, data, metadata, ref } = frame;
    const request = this.#unanswered.get(ref);
    if (event === "connected") {
      this.#opened();
    } else if (request && (event === "subscribed" || event === "error")) {
      this.#unanswered.delete(ref);
      if (event === "error") this.#refused(request.subscriber, data as ErrorBody);
      else this.#attach(request, frame);
      this.#sweep();
    } else {
      for (const channel of metadata?.channels ?? []) {
        const holders = [...(this.#channels.get(channel) ?? [])];
        if (event === "error") this.#channels.delete(channel);
        for (const holder of holders) {
          if (event === "error") this.#refused(holder, data as ErrorBody);
          else holder.receive(frame);
        }
      }
    }
  }

  #opened(): void {
    this.#state = "open";
    this.#outage = undefined;
    this.#later(STABLE_MS, () => {
      this.#attempts = 0;
    });
    for (const subscriber of this.#subscribers.keys()) this.subscribe(subscriber);
    void this.renew();
    this.#connected();
  }

  #attach({ subscriber, resumed }: Request, frame: Frame): void {
    const { channel } = frame.data as { channel: string };
    const holders = this.#channels.get(channel) ?? new Set();
    this.#channels.set(channel, holders);
    if (resumed && holders.size) {
      // The coming snapshot is a difference from what only this subscriber held.
      for (const holder of new Set([...holders, subscriber])) this.subscribe(holder, true);
    } else if (this.#subscribers.has(subscriber)) {
      holders.add(subscriber);
      subscriber.receive(frame);
    }
  }

  #refused(subscriber: Subscriber, body: ErrorBody): void {
    const attempts = this.#subscribers.get(subscriber);
    if (attempts === undefined) return;
    const error = new NexxusError(body);
    const final = isFinal(error);
    subscriber.interrupted(final ? error : undefined);
    if (final) return;
    this.#subscribers.set(subscriber, attempts + 1);
    this.#later(backoffMs(attempts), () => this.subscribe(subscriber));
  }

  #detach(subscriber: Subscriber): void {
    for (const holders of this.#channels.values()) holders.delete(subscriber);
  }

  /** Leaves unused channels, but not while a request is out: its answer may name one of them. */
  #sweep(): void {
    if (this.#unanswered.size) return;
    for (const [channel, holders] of this.#channels) {
      if (holders.size) continue;
      this.#channels.delete(channel);
      this.#send("unsubscribe", { channel });
    }
  }

  #closed(code: number): void {
    if (code === 1009 && this.#unanswered.size) {
      // This server's limit is below the default. Halving finds it in a few rounds.
      this.#bytesMax = [...this.#unanswered.values()].reduce((most, { bytes }) => Math.max(most, bytes), 0) / 2;
    }
    // A refresh tells an ended session from a token that is merely out of date. A client that
    // was given its token can only ask its source again, once.
    const hopeless = code === 4001 && this.#auth.isGiven && this.#token === this.#refusedToken;
    if (code === 4001 || code === 4002) this.#refusedToken = this.#token;
    this.#lost(hopeless ? failure("unauthorized", "the server does not accept the token") : undefined);
  }

  #lost(error?: NexxusError, cause?: unknown): void {
    this.#tearDown();
    this.#state = "waiting";
    this.#outage = { error };
    if (!this.#subscribers.size) this.restart();
    else if (error?.code !== "unauthorized") this.#later(backoffMs(this.#attempts++, cause), () => this.#connect());
    for (const subscriber of this.#subscribers.keys()) subscriber.interrupted(error);
  }

  #tearDown(): void {
    const link = this.#link;
    if (link) {
      link.onopen = link.onmessage = link.onclose = null;
      // Node's `close` would wait for the goodbye of a dead peer, and keep the process alive.
      if (link.terminate) link.terminate();
      else link.close();
    }
    for (const timer of [...this.#timers, this.#renewal]) clearTimeout(timer);
    for (const collection of [this.#timers, this.#unanswered, this.#channels]) collection.clear();
    this.#link = undefined;
    this.#state = "idle";
    this.#epoch++;
  }

  #send(event: string, data?: object): void {
    this.#link?.send(JSON.stringify({ event, data }));
  }

  #later(delayMs: number, task: () => void): void {
    const timer = setTimeout(() => {
      this.#timers.delete(timer);
      task();
    }, delayMs);
    this.#timers.add(timer);
  }
}
