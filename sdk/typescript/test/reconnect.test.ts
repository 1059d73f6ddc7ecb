// Views recover from lost links and restarts with no help from the app.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { memoryStore, type Nexxus, type Query, type Status } from "../src/index.js";
import { becomes, converges, eventually, ids, TestApp, testServer } from "./support/harness.js";

const server = testServer("--max-message-bytes", "4096");
const TODOS = { model: "todo" };

test("a gap is filled with only the difference", async (t) => {
  const app = await TestApp.create(t, server);
  const relay = await app.relay();
  const [writer, reader] = [app.client(), app.client({ url: relay.url })];
  for (const id of ["untouched", "edited", "deleted", "completed"]) await writer.create("todo", { id });
  const query = { model: "todo", filter: { done: false } };
  const statuses: Status[] = [];
  const view = reader.subscribe(query, ({ status }) => status === statuses.at(-1) || statuses.push(status));
  await view.loaded();

  relay.cut();
  await writer.create("todo", { id: "new" });
  await writer.update("todo", "edited", { title: "changed" });
  await writer.delete("todo", "deleted");
  await writer.update("todo", "completed", { done: true });
  await becomes(() => [statuses.at(-1), view.items.length], ["offline", 4]);
  relay.received = "";
  relay.restore();

  await converges(view, writer, query);
  assert.deepEqual(ids(view), ["edited", "new", "untouched"]);
  await becomes(() => statuses, ["loading", "live", "offline", "live"]);
  assert(relay.received.includes("changed") && !relay.received.includes("untouched"));
});

test("a dead link is noticed", async (t) => {
  const app = await TestApp.create(t, server);
  const relay = await app.relay();
  let wasOffline = false;
  const view = app.client({ socketUrl: relay.url, heartbeatMs: 1000 }).subscribe(TODOS, ({ status }) => {
    wasOffline ||= status === "offline";
  });
  await view.loaded();
  await eventually(() => assert.match(relay.received, /pong/));
  relay.freeze();
  await app.client().create("todo", { id: "missed" });
  await becomes(() => [wasOffline, view.status, ids(view)], [true, "live", ["missed"]]);
});

test("a view too large to resume in one message is loaded whole, across a restart", async (t) => {
  const nexxus = (await TestApp.create(t, server)).client();
  const view = nexxus.subscribe(TODOS);
  await Promise.all(Array.from({ length: 200 }, () => nexxus.create("todo", {})));
  await converges(view, nexxus, TODOS);
  await server.stop("SIGKILL");
  await becomes(() => view.status, "offline");
  const write = nexxus.create("todo", {});
  await server.start();
  await write;
  await converges(view, nexxus, TODOS);
  assert.equal(view.items.length, 201);
});

test("two spellings of one query resume from different caches", async (t) => {
  const app = await TestApp.create(t, server);
  const store = memoryStore();
  const writer = app.client();
  const queries = [false, { $eq: false }, { eq: false }].map((done) => ({ model: "todo", filter: { done } }));
  for (const [index, query] of queries.entries()) {
    await writer.create("todo", { id: `t${index}` });
    const earlier = app.client({ store });
    await earlier.subscribe(query).loaded();
    earlier.close();
  }
  await writer.delete("todo", "t0");
  const nexxus = app.client({ store });
  const views = queries.map((query) => nexxus.subscribe(query));
  for (const view of views) await becomes(() => [view.status, ids(view)], ["live", ["t1", "t2"]]);
});

test("views converge under random writes, cuts and latecomers", async (t) => {
  let seed = Number(process.env.NEXXUS_TEST_SEED ?? 9);
  t.diagnostic(`seed ${seed}`);
  const below = (limit: number) => {
    seed = (seed * 48271) % 2147483647;
    return seed % limit;
  };
  const queries: Query[] = [
    TODOS,
    { model: "todo", filter: { done: false }, sort: ["title"] },
    { model: "todo", filter: { points: { gte: 2 } } },
    { model: "todo", sort: ["-points"], limit: 3 },
  ];
  const writes: ((nexxus: Nexxus, id: string) => Promise<unknown>)[] = [
    (nexxus, id) => nexxus.create("todo", { id, title: `n${below(5)}` }),
    (nexxus, id) => nexxus.put("todo", id, { points: below(4) }),
    (nexxus, id) => nexxus.update("todo", id, { done: below(2) === 0 }),
    (nexxus, id) => nexxus.patch("todo", id, { op: "incr", path: ["points"], value: [1] }),
    (nexxus, id) => nexxus.patch("todo", id, { op: "append", path: ["tags"], value: ["x"] }),
    (nexxus, id) => nexxus.delete("todo", id),
  ];

  const app = await TestApp.create(t, server);
  const relays = [await app.relay(), await app.relay(), await app.relay()];
  const clients = relays.map(({ url }) => app.client({ url }));
  const pick = <T>(choices: T[]) => choices[below(choices.length)] as T;
  const watched = [];
  for (let round = 0; round < 4; round++) {
    const outcomes = [];
    for (let step = 0; step < 120; step++) {
      const [nexxus, query] = [pick(clients), pick(queries)];
      const write = pick(writes)(nexxus, `t${below(10)}`);
      outcomes.push(write.catch(({ code }) => assert.match(code, /^(not_found|already_exists)$/)));
      if (below(20) === 0) watched.push({ query, view: nexxus.subscribe(query) });
      if (below(25) === 0) pick(relays).cut();
      if (below(6) === 0) pick(relays).restore();
      await sleep(below(8)); // Not a wait for anything: it spreads the steps among the server's answers.
    }
    for (const relay of relays) relay.restore();
    await Promise.all(outcomes);
    for (const { view, query } of watched) await converges(view, pick(clients), query);
  }
  assert(watched.length > 10);
});
