// Views equal their queries, whatever the data.

import assert from "node:assert/strict";
import { test } from "node:test";
import type { Doc, Query } from "../src/index.js";
import { becomes, converges, eventually, ids, MODELS, TestApp, testServer } from "./support/harness.js";

const server = testServer();

/** Objects, and what each filter must give: in the author's view before the server answers, and after. */
const CASES: { name: string; objects: Record<string, object>; queries: [Partial<Query>, string[]][] }[] = [
  {
    name: "null in a filter",
    objects: { a: { title: null }, b: {}, c: { title: "" }, d: { title: "a" } },
    queries: [
      [{ filter: { title: null } }, ["a", "b"]],
      [{ filter: { title: { ne: null } } }, ["c", "d"]],
      [{}, ["a", "b", "c", "d"]],
    ],
  },
  {
    name: "array fields",
    objects: { a: { tags: ["a", "x"] }, b: { tags: ["x"] }, c: { tags: [] } },
    queries: [[{ filter: { tags: { in: ["a", "b"] } } }, ["a"]]],
  },
  {
    name: "dates",
    objects: {
      a: { due: "2030-01-01T01:00:00+02:00" },
      b: { due: "2029-12-31T23:30:00-01:00" },
      c: { due: new Date("2030-01-01T00:00:00.000Z") },
    },
    queries: [
      [{ filter: { due: { gte: "2030-01-01T00:00:00Z" } }, sort: ["due"] }, ["c", "b"]],
      [{ filter: { due: { gte: new Date("2030-01-01") } }, sort: ["due"] }, ["c", "b"]],
    ],
  },
  {
    name: "case and Unicode",
    objects: Object.fromEntries(
      ["Émile", "émile", "EMILE", "Юлия", "юлия", "😀", "～"].map((title, n) => [n, { title }]),
    ),
    queries: [
      [{ filter: { title: "émile" } }, ["1"]],
      [{ filter: { title: { prefix: "Ю" } } }, ["3"]],
      [{ sort: ["title"] }, ["2", "0", "1", "3", "4", "6", "5"]],
      [{ sort: ["-title"], limit: 2 }, ["5", "6"]],
    ],
  },
  {
    name: "defaults and ids",
    objects: { a: {}, b: { done: true } },
    queries: [
      [{ filter: { done: false } }, ["a"]],
      [{ modelId: "b" }, ["b"]],
    ],
  },
];

for (const { name, objects, queries } of CASES) {
  test(name, async (t) => {
    const app = await TestApp.create(t, server);
    const relay = await app.relay();
    const [author, reader] = [app.client({ url: relay.url }), app.client()];
    const watched = queries.map(([part, expected]) => {
      const query = { model: "todo", ...part };
      return { query, expected, views: [author.subscribe(query), reader.subscribe(query)] as const };
    });
    await Promise.all(watched.flatMap(({ views }) => views.map((view) => view.loaded())));
    // The author needs the schema to predict dates and defaults.
    await eventually(() => assert.match(relay.received, /"models"/));

    relay.hold();
    const writes = Object.entries(objects).map(([id, fields]) => author.create("todo", { id, ...fields }));
    for (const { views, expected } of watched) await becomes(() => ids(views[0]), expected);
    relay.restore();
    await Promise.all(writes);
    for (const { views, query, expected } of watched) {
      for (const view of views) await converges(view, reader, query);
      assert.deepEqual(views.map(ids), [expected, expected]);
    }
  });
}

test("objects leave and come back, and removed fields go", async (t) => {
  const app = await TestApp.create(t, server);
  const [writer, reader] = [app.client(), app.client()];
  const query = { model: "todo", filter: { done: false, tags: { in: ["a", "b"] } } };
  const view = reader.subscribe(query);
  await writer.create("todo", { id: "x", due: "2030-01-01", profile: { name: "n", bio: "b" }, tags: ["a", "y", "z"] });
  for (const [changes, shown] of [
    [{ done: true }, 0],
    [{ title: "new" }, 0],
    [{ done: false }, 1],
    [{ due: null }, 1],
    [{ "profile.name": null, title: undefined }, 1],
    [{ "profile.bio": null }, 1],
    [{ tags: ["y"] }, 0],
    [{ tags: ["b"] }, 1],
    [{}, 1],
  ] as const) {
    await writer.update("todo", "x", changes);
    await converges(view, reader, query);
    assert.equal(view.items.length, shown);
  }
  assert.deepEqual([view.items[0]?.title, view.items[0]?.profile, view.items[0]?.due], ["new", {}, undefined]);
});

test("special characters in ids are refused, and work as keys", async (t) => {
  const nexxus = (await TestApp.create(t, server)).client();
  const view = nexxus.subscribe({ model: "todo" });
  const odd = ["a b", "a%20b", "a/b", "a~1b", "é", ".", "..", ""];
  for (const id of odd) {
    await assert.rejects(nexxus.create("todo", { id }), { code: /^invalid_/ }, id);
    await assert.rejects(nexxus.get("todo", id), { code: /^(not_found|invalid_)/ }, id);
  }
  const extra = Object.fromEntries([...odd, "__proto__"].map((key) => [key, key]));
  for (const id of ["a@b.c", "__proto__"]) {
    await nexxus.create("todo", { id, extra: {} });
    await nexxus.update("todo", id, { extra });
    assert.deepEqual((await nexxus.get("todo", id)).extra, extra);
    await converges(view, nexxus, { model: "todo" });
    await nexxus.delete("todo", id);
  }
  await becomes(() => view.items, []);
});

test("numbers are exact or refused", async (t) => {
  const nexxus = (await TestApp.create(t, server)).client();
  await nexxus.create("todo", { id: "a", points: Number.MAX_SAFE_INTEGER });
  await nexxus.put("todo", "a", await nexxus.get("todo", "a"));
  await assert.rejects(nexxus.create("todo", { points: 2 ** 53 }), { code: "invalid_object", field: "points" });
  for (const points of [2n ** 53n + 1n, Number.NaN, Number.POSITIVE_INFINITY, new Date(Number.NaN), [undefined]]) {
    await assert.rejects(nexxus.update("todo", "a", { points }), { code: "invalid_request" });
  }
  assert.equal((await nexxus.get("todo", "a")).points, Number.MAX_SAFE_INTEGER);
});

test("a write made the moment a view is live appears once", async (t) => {
  const app = await TestApp.create(t, server);
  const [writer, reader] = [app.client(), app.client()];
  const rooms = Array.from({ length: 200 }, async (_, points) => {
    const view = reader.subscribe({ model: "todo", filter: { points } });
    await view.loaded();
    const { id } = await writer.create("todo", { points });
    await becomes(() => ids(view), [id]);
  });
  await Promise.all(rooms);
});

test("overlapping views each apply a change once, and outlive each other", async (t) => {
  const app = await TestApp.create(t, server);
  const [writer, reader] = [app.client(), app.client()];
  await writer.create("todo", { id: "x", tags: ["a"], profile: { name: "Ana" } });
  const list = reader.subscribe({ model: "todo", filter: { tags: "a" } });
  const respelled = reader.subscribe({ model: "todo", filter: { tags: { $eq: "a" } } });
  const detail = reader.subscribe({ model: "todo", modelId: "x" });
  await Promise.all([list, respelled, detail].map((view) => view.loaded()));

  await writer.patch("todo", "x", { op: "append", path: ["tags"], value: ["b"] });
  for (const view of [list, respelled, detail]) await becomes(() => view.items[0]?.tags, ["a", "b"]);
  list.close();
  await writer.update("todo", "x", { "profile.bio": "Hi" });
  for (const view of [respelled, detail]) await becomes(() => view.items[0]?.profile, { name: "Ana", bio: "Hi" });
});

test("subscribing, closing and subscribing in one tick leaves one working view", async (t) => {
  const app = await TestApp.create(t, server);
  const [writer, reader] = [app.client(), app.client()];
  // The first round starts before the socket is open. `other` keeps it open for the second.
  const other = reader.subscribe({ model: "note" });
  for (const title of ["before", "after"]) {
    const query = { model: "todo", filter: { title } };
    const heard: string[] = [];
    reader.subscribe(query, () => heard.push("closed handle")).close();
    const view = reader.subscribe(query, ({ items }) => heard.push(...items.map(({ id }) => id)));
    await view.loaded();
    await writer.create("todo", { id: title, title });
    await becomes(() => heard, [title]);
    view.close();
    await becomes(async () => (await app.connections()).flat().length, 1);
  }
  other.close();
  await becomes(() => app.connections(), []);
});

test("a refused query is an error with the server's code, and harms no other view", async (t) => {
  const app = await TestApp.create(t, server);
  const nexxus = app.client();
  const good = nexxus.subscribe({ model: "todo" });
  const bad = nexxus.subscribe({ model: "todo", filter: { colour: "red" } });
  await assert.rejects(bad.loaded(), { name: "NexxusError", code: "invalid_filter", field: "colour" });
  await assert.rejects(nexxus.subscribe({ model: "nothing" }).loaded(), { code: "not_found" });
  await assert.rejects(nexxus.subscribe({ model: "typing" }).loaded(), /use listen/);
  const huge = { model: "todo", filter: { title: "x".repeat(2 ** 20) } };
  await assert.rejects(nexxus.subscribe(huge).loaded(), { code: "too_large" });
  await assert.rejects(app.client({ appId: "nothing" }).subscribe({ model: "todo" }).loaded(), { code: "not_found" });
  assert.deepEqual([await good.loaded(), bad.status], [[], "error"]);
});

test("a new field arrives, and a removed model ends its views", async (t) => {
  const app = await TestApp.create(t, server);
  const nexxus = app.client();
  const view = nexxus.subscribe({ model: "todo" });
  await view.loaded();
  const { todo, ...others } = MODELS;
  await app.define({
    models: { todo: { ...todo, fields: { ...todo.fields, colour: { type: "string" } } }, ...others },
  });
  await eventually(() => nexxus.put("todo", "a", { colour: "red" }));
  await becomes(() => view.items[0]?.colour, "red");
  await app.define({ models: others });
  await becomes(() => [view.status, view.items], ["error", []]);
});

test("transient objects reach listeners that match", async (t) => {
  const app = await TestApp.create(t, server);
  const [writer, reader] = [app.client(), app.client()];
  const heard: Doc[] = [];
  const stop = reader.listen({ model: "typing", filter: { room: "a" } }, (object) => heard.push(object));
  await eventually(async () => {
    await writer.emit("typing", { room: "b" });
    await writer.emit("typing", { room: "a" });
    assert.deepEqual(new Set(heard.map(({ room }) => room)), new Set("a"));
  });
  stop();
  await becomes(() => app.connections(), []);
});

test("queries come in pages", async (t) => {
  const nexxus = (await TestApp.create(t, server)).client({ token: server.adminKey });
  const all = Array.from({ length: 250 }, (_, points) => points);
  await Promise.all(all.map((points) => nexxus.create("todo", { points })));
  const { items, total } = await nexxus.query({ model: "todo", count: true });
  assert.deepEqual([items.length, total], [100, 250]);
  const seen: unknown[] = [];
  for await (const { points } of nexxus.iterate({ model: "todo", sort: ["-points"] })) seen.push(points);
  assert.deepEqual(seen, all.toReversed());
});
