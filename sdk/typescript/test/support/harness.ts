// Real servers, apps and clients for tests. It owns ports, deadlines and cleaning up.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, before, type TestContext } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { type Doc, Nexxus, type Options, type Query, type View } from "../../src/index.js";
import { ROOT, Server } from "../../tools/server.js";
import { Relay } from "./relay.js";

export const DEADLINE_MS = 60_000;
export const PASSWORD = "correct horse battery";
export const MODELS = JSON.parse(readFileSync(join(ROOT, "sdk/test-models.json"), "utf8"));
export const BINARY = join(process.env.NEXXUS_TEST_BIN_DIR ?? join(ROOT, "target/debug"), "nexxus");

/** Retries `check` until it stops throwing. */
export async function eventually(check: () => unknown): Promise<void> {
  for (const deadline = Date.now() + DEADLINE_MS; ; await sleep(25)) {
    try {
      return void (await check());
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

/** Waits until `read` gives `expected`. */
export const becomes = (read: () => unknown, expected: unknown): Promise<void> =>
  eventually(async () => assert.deepEqual(await read(), expected));

/** Waits until the view is live, has no write waiting, and equals what `client` gets from the query. */
export const converges = (view: View<Doc>, client: Nexxus, query: Query): Promise<void> =>
  eventually(async () => {
    assert.deepEqual([view.status, view.pending.size], ["live", 0]);
    const { items } = await client.query({ limit: 1000, ...query });
    assert.deepEqual(view.items, items);
  });

export const ids = (view: Pick<View<Doc>, "items">): string[] => view.items.map(({ id }) => id);

/** How often `part` occurs in `text`. */
export const count = (text: string, part: string): number => text.split(part).length - 1;

/** A folder that goes when the tests end. */
export function scratch(): string {
  const folder = mkdtempSync(join(tmpdir(), "nexxus-sdk-"));
  process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** A server that runs for the tests of the calling file. */
export function testServer(...flags: string[]): Server {
  assert(existsSync(BINARY), `${BINARY} is missing: run \`cargo build\`, or set NEXXUS_TEST_BIN_DIR`);
  const server = new Server(BINARY, scratch(), 0, flags);
  before(() => server.start());
  after(() => server.stop("SIGKILL"));
  return server;
}

/** An app that belongs to one test. */
export class TestApp {
  readonly id = `t${randomUUID().slice(0, 13)}`;

  private constructor(
    readonly t: TestContext,
    readonly server: Server,
  ) {}

  static async create(t: TestContext, server: Server, settings: object = {}): Promise<TestApp> {
    const app = new TestApp(t, server);
    await app.define(settings);
    return app;
  }

  async define(settings: object): Promise<void> {
    const definition = { id: this.id, name: this.id, authEnabled: true, models: MODELS, ...settings };
    await this.server.admin("PUT", `/app/${this.id}`, definition);
  }

  client(options: Partial<Options> = {}): Nexxus {
    const client = new Nexxus({ url: this.server.url, appId: this.id, ...options });
    this.t.after(() => client.close());
    return client;
  }

  async relay(): Promise<Relay> {
    const relay = await new Relay(this.server.port).start();
    this.t.after(() => relay.close());
    return relay;
  }

  /** The channels of each open connection, as the server sees them. */
  async connections(): Promise<string[][]> {
    type Listed = { items: { subscriptions: { channel: string }[] }[] };
    const { items } = await this.server.admin<Listed>("GET", `/app/${this.id}/connection`);
    return items.map(({ subscriptions }) => subscriptions.map(({ channel }) => channel));
  }
}
