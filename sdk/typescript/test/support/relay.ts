// A TCP relay in front of a test's server, which fails in the ways that networks do.

import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

export class Relay {
  url = "";
  /** Everything that has been passed on to clients. */
  received = "";
  /** Everything that has been passed on to the server. WebSocket messages in it are masked. */
  sent = "";
  /** A connection is cut when the server sends this text. It happens once. */
  cutOn?: string;
  /** Whatever the server sends waits here, if this is set. */
  #held?: (() => void)[];
  #down = false;
  readonly #sockets = new Set<Socket>();
  readonly #frozen = new Set<Socket>();
  readonly #listener = createServer({ noDelay: true }, (client) => this.#relay(client));

  constructor(readonly port: number) {}

  async start(): Promise<this> {
    await once(this.#listener.listen(0, "127.0.0.1"), "listening");
    this.url = `http://127.0.0.1:${(this.#listener.address() as AddressInfo).port}`;
    return this;
  }

  /** Drops every connection, and refuses new ones until `restore`. */
  cut(): void {
    this.#down = true;
    for (const socket of this.#sockets) socket.destroy();
  }

  /** Delays what the server sends until `restore`. */
  hold(): void {
    this.#held = [];
  }

  restore(): void {
    this.#down = false;
    for (const deliver of this.#held ?? []) deliver();
    this.#held = undefined;
  }

  /** Stops forwarding on the open connections, without closing them. */
  freeze(): void {
    for (const socket of this.#sockets) this.#frozen.add(socket);
  }

  close(): void {
    this.cut();
    this.#listener.close();
  }

  #relay(client: Socket): void {
    if (this.#down) {
      client.destroy();
      return;
    }
    const server = connect({ port: this.port, host: "127.0.0.1", noDelay: true });
    for (const [socket, peer] of [
      [client, server],
      [server, client],
    ] as const) {
      this.#sockets.add(socket);
      socket.on("error", () => {});
      socket.on("close", () => {
        this.#sockets.delete(socket);
        if (!this.#frozen.has(socket)) peer.end();
      });
    }
    client.on("data", (chunk) => {
      if (this.#frozen.has(client)) return;
      this.sent += chunk;
      server.write(chunk);
    });
    server.on("data", (chunk) => {
      const deliver = () => {
        this.received += chunk;
        client.write(chunk);
      };
      if (this.cutOn && chunk.includes(this.cutOn)) {
        this.cutOn = undefined;
        client.destroy();
      } else if (this.#held) this.#held.push(deliver);
      else if (!this.#frozen.has(server)) deliver();
    });
  }
}
