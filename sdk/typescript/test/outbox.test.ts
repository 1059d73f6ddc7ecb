// Writes show at once, wait out time offline, and take effect once and in order.

import assert from "node:assert/strict";
import { test } from "node:test";
import { memoryStore, type Nexxus, type Patch } from "../src/index.js";
import { becomes, converges, eventually, ids, TestApp, testServer } from "./support/harness.js";

const server = testServer("--max-body-bytes", "65536");
const TODOS = { model: "todo" };
const INCREMENT: Patch = { op: "incr", path: ["points"], value: [1] };
const tag = (nexxus: Nexxus, value: string) =>
  nexxus.patch("todo", "a", { op: "append", path: ["tags"], value: [value] });

test("a write shows at once, and rolls back if it is refused", async (t) => {
  const app = await TestApp.create(t, server);
  const nexxus = app.client();
  const view = nexxus.subscribe({ model: "notice" });
  const refusals: string[] = [];
  nexxus.on("rejected", ({ error, write }) => refusals.push(`${write.id} ${error.code}`));
  await view.loaded();

  const write = nexxus.create("notice", { id: "a", title: "Mine" });
  await nexxus.ready; // No I/O can happen meanwhile.
  assert.deepEqual([view.items[0]?.title, [...view.pending]], ["Mine", ["a"]]);
  await assert.rejects(write, { name: "NexxusError", code: "forbidden" });
  assert.deepEqual([view.items, view.pending.size, refusals], [[], 0, ["a forbidden"]]);
});

test("a refused write takes only its own effect with it", async (t) => {
  const nexxus = (await TestApp.create(t, server)).client();
  const view = nexxus.subscribe(TODOS);
  await nexxus.create("todo", { id: "a", title: "first", points: 0 });
  const refused = nexxus.update("todo", "a", { title: "second" }, { ifVersion: 7 });
  const applied = nexxus.patch("todo", "a", INCREMENT);
  await assert.rejects(refused, { code: "version_mismatch" });
  assert.deepEqual([view.items[0]?.title, view.items[0]?.points], ["first", 1]);
  assert.equal((await applied).version, 2);
});

for (const late of ["url", "socketUrl"]) {
  test(`an increment never flickers when the ${late === "url" ? "receipt" : "frame"} comes late`, async (t) => {
    const app = await TestApp.create(t, server);
    const relay = await app.relay();
    const nexxus = app.client({ socketUrl: server.url, [late]: relay.url });
    await nexxus.create("todo", { id: "a", points: 0 });
    const shown = new Set<unknown>();
    const view = nexxus.subscribe(TODOS, ({ items }) => shown.add(items[0]?.points));
    await view.loaded();
    shown.clear();

    relay.hold();
    const write = nexxus.patch("todo", "a", INCREMENT);
    const other = app.client();
    await becomes(async () => (await other.get("todo", "a")).points, 1);
    // Once this marker has come by the undelayed way, so has the increment.
    if (late === "url") await other.create("todo", { id: "b" }).then(() => becomes(() => ids(view), ["a", "b"]));
    else await write;
    assert.equal(view.items[0]?.points, 1);
    relay.restore();
    await converges(view, other, TODOS);
    assert.deepEqual([...shown], [1]);
  });
}

test("a write whose answer is lost takes effect once", async (t) => {
  const app = await TestApp.create(t, server);
  const relay = await app.relay();
  const nexxus = app.client({ url: relay.url });
  relay.cutOn = '"results"';
  await nexxus.create("todo", { id: "a" });
  assert.equal(relay.cutOn, undefined);
  relay.cutOn = '"results"';
  const { version } = await nexxus.patch("todo", "a", INCREMENT);
  assert.deepEqual([relay.cutOn, version, (await nexxus.get("todo", "a")).points], [undefined, 2, 1]);
});

test("an object deleted before its late receipt does not linger", async (t) => {
  const app = await TestApp.create(t, server);
  const relay = await app.relay();
  const [nexxus, other] = [app.client({ url: relay.url, socketUrl: server.url }), app.client()];
  await nexxus.query(TODOS);
  relay.hold();
  const write = nexxus.create("todo", { id: "a" });
  await eventually(() => other.delete("todo", "a"));
  const view = nexxus.subscribe(TODOS);
  await view.loaded();
  relay.restore();
  await write;
  await becomes(() => view.items, []);
});

test("writes made offline survive a reload, and are sent once and in order", async (t) => {
  const app = await TestApp.create(t, server);
  const relay = await app.relay();
  const options = { url: relay.url, store: memoryStore() };
  const first = app.client(options);
  await first.create("todo", { id: "kept" });
  await first.subscribe(TODOS).loaded();

  relay.cut();
  const tags = Array.from({ length: 150 }, (_, n) => String(n));
  const writes = Promise.allSettled([first.create("todo", { id: "a" }), ...tags.map((value) => tag(first, value))]);
  await first.ready;
  first.close();
  assert((await writes).every((write) => write.status === "rejected" && write.reason.code === "closed"));

  const tabs = [app.client(options), app.client(options)];
  const views = tabs.map((tab) => tab.subscribe(TODOS));
  for (const view of views) {
    await becomes(() => [view.status, ids(view), view.items[0]?.tags], ["offline", ["a", "kept"], tags]);
  }
  const last = tag(tabs[1] as Nexxus, "last");
  relay.restore();
  assert.deepEqual((await last).data?.tags, [...tags, "last"]);
  for (const view of views) await converges(view, app.client(), TODOS);
  assert.deepEqual(await options.store.list("write "), []);
});

test("a write that is too large for a request holds up no other", async (t) => {
  const nexxus = (await TestApp.create(t, server)).client();
  const sizes = [1, 40_000, 40_000, 70_000, 1];
  const outcomes = await Promise.allSettled(sizes.map((size) => nexxus.create("todo", { extra: "x".repeat(size) })));
  assert.deepEqual(
    outcomes.map((outcome) => outcome.status === "rejected" && outcome.reason.limit),
    [false, false, false, "max-body-bytes", false],
  );
});

test("the outbox has a bound", async (t) => {
  const app = await TestApp.create(t, server);
  const relay = await app.relay();
  relay.cut();
  const nexxus = app.client({ url: relay.url });
  for (let n = 0; n < 10_000; n++) nexxus.create("todo", {}).catch(() => {});
  await assert.rejects(nexxus.create("todo", {}), { code: "limit_exceeded" });
});

test("a write that cannot be stored is refused and rolled back", async (t) => {
  const store = memoryStore();
  const nexxus = (await TestApp.create(t, server)).client({ store });
  const view = nexxus.subscribe(TODOS);
  await view.loaded();
  store.set = () => Promise.reject(new Error("the disk is full"));
  await assert.rejects(nexxus.create("todo", {}), { code: "storage", message: /the disk is full/ });
  assert.deepEqual(view.items, []);
});
