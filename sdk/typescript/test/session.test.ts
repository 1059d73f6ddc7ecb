// Sign-in, token refresh, and what a change of user does to views and waiting writes.

import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { memoryStore } from "../src/index.js";
import { becomes, converges, count, eventually, ids, PASSWORD, TestApp, testServer } from "./support/harness.js";

const server = testServer();
const NOTES = { model: "note" };
const TOKEN_LIFE_MS = 5000;
const SHORT_TOKENS = { tokenTtlSeconds: TOKEN_LIFE_MS / 1000 };
const lastToken = (requests: string) => [...requests.matchAll(/Bearer (\S+)/g)].at(-1)?.[1];

// These wait for tokens to run out, so they wait together.
describe("with 5-second tokens", { concurrency: true }, () => {
  test("a view outlives its token on one connection", async (t) => {
    const app = await TestApp.create(t, server, SHORT_TOKENS);
    const relay = await app.relay();
    const [writer, reader] = [app.client(), app.client({ url: relay.url })];
    await writer.register("ana", PASSWORD);
    await reader.login("ana", PASSWORD);
    const view = reader.subscribe(NOTES);
    for (let second = 0; second < 12; second++) await Promise.all([writer.create("note", {}), sleep(1000)]);
    await converges(view, writer, NOTES);
    assert.deepEqual([view.items.length, count(relay.sent, "GET /ws")], [12, 1]);
  });

  test("a client that was away for longer than its token refreshes and catches up", async (t) => {
    const app = await TestApp.create(t, server, SHORT_TOKENS);
    const relay = await app.relay();
    const [writer, reader] = [app.client(), app.client({ url: relay.url })];
    await writer.register("ana", PASSWORD);
    await reader.login("ana", PASSWORD);
    const view = reader.subscribe(NOTES);
    await view.loaded();
    relay.cut();
    await writer.create("note", { id: "a" });
    await sleep(2 * TOKEN_LIFE_MS);
    relay.sent = "";
    relay.restore();
    await becomes(() => [view.status, ids(view)], ["live", ["a"]]);
    assert(count(relay.sent, "POST /user/refresh") <= 2 && count(relay.sent, "GET /ws") === 1, relay.sent);
  });

  test("several tabs refresh together and stay signed in", async (t) => {
    const app = await TestApp.create(t, server, SHORT_TOKENS);
    const relay = await app.relay();
    const options = { url: relay.url, store: memoryStore() };
    const [one, two, three] = [app.client(options), app.client(options), app.client(options)];
    const user = await one.register("ana", PASSWORD);
    await sleep(TOKEN_LIFE_MS);
    await Promise.all([one, two, three].map((tab) => tab.me()));
    const views = [one, two, three].map((tab) => tab.subscribe(NOTES));
    await sleep(TOKEN_LIFE_MS);
    one.close();
    await two.create("note", { id: "a" });
    for (const view of views.slice(1)) await becomes(() => ids(view), ["a"]);
    assert.deepEqual([two.user?.id, three.user?.id], [user.id, user.id]);
    const spent = relay.sent.match(/"refreshToken":"[^"]+"/g) ?? [];
    assert(spent.length >= 2 && new Set(spent).size === spent.length, "each refresh token is spent once");
  });

  test("a token source is asked again when its token expires", async (t) => {
    const app = await TestApp.create(t, server, SHORT_TOKENS);
    const writer = app.client();
    await writer.register("ana", PASSWORD);
    const credentials = { username: "ana", password: PASSWORD };
    const token = async () => (await writer.request<{ token: string }>("POST", "/user/login", credentials)).token;
    const view = app.client({ token }).subscribe(NOTES);
    await view.loaded();
    await sleep(TOKEN_LIFE_MS + 1000);
    await writer.create("note", { id: "a" });
    await becomes(() => ids(view), ["a"]);
  });
});

test("switching user leaves nothing of the first, in any tab", async (t) => {
  const app = await TestApp.create(t, server);
  const relay = await app.relay();
  const options = { url: relay.url, store: memoryStore() };
  const stored = async () => JSON.stringify(await options.store.list(""));
  const [nexxus, tab, ana] = [app.client(options), app.client(options), app.client()];
  const users: unknown[] = [];
  tab.on("user", (user) => users.push(user?.username));
  await nexxus.register("ana", PASSWORD);
  await ana.login("ana", PASSWORD);
  const views = [nexxus.subscribe(NOTES), tab.subscribe(NOTES)];
  await nexxus.create("note", { id: "ana-1" });
  await eventually(async () => assert.match(await stored(), /"items":.*ana-1/));

  relay.cut();
  const unsent = assert.rejects(tab.create("note", { id: "ana-2" }), { code: "signed_out" });
  await becomes(() => views.map(ids), Array(2).fill(["ana-1", "ana-2"]));
  await nexxus.logout();
  await unsent;
  assert.deepEqual(views.map(ids), [[], []]);
  assert.doesNotMatch(await stored(), /ana/);

  relay.restore();
  await nexxus.register("ben", PASSWORD);
  await ana.create("note", { id: "ana-3" });
  await nexxus.create("note", { id: "ben-1" });
  for (const view of views) await converges(view, nexxus, NOTES);
  assert.deepEqual([...views.map(ids), users], [["ben-1"], ["ben-1"], ["ana", undefined, "ben"]]);
});

test("signing out ends the session on the server", async (t) => {
  const app = await TestApp.create(t, server);
  const store = memoryStore();
  const nexxus = app.client({ store });
  await nexxus.register("ana", PASSWORD);
  const copy = app.client({ token: (await store.get<{ token: string }>("session"))?.token });
  assert.equal((await copy.me()).username, "ana");
  await nexxus.logout();
  await eventually(() => assert.rejects(copy.me(), { code: "unauthorized", status: 401 }));
});

test("an ended session empties its views, and other devices carry on", async (t) => {
  const app = await TestApp.create(t, server);
  const [first, second] = [app.client(), app.client()];
  await first.register("ana", PASSWORD);
  await second.login("ana", PASSWORD);
  await first.create("note", { id: "a" });
  const [cutOff, other] = [first.subscribe(NOTES), second.subscribe(NOTES)];
  await Promise.all([cutOff.loaded(), other.loaded()]);

  await first.request("POST", "/user/logout");
  await becomes(() => [first.user, cutOff.status, ids(cutOff)], [undefined, "live", []]);
  await second.create("note", { id: "b" });
  await becomes(() => ids(other), ["a", "b"]);
  await second.request("DELETE", "/user/me");
  await becomes(() => [second.user, ids(other)], [undefined, []]);
});

for (const next of ["ana", "ben"]) {
  test(`writes that outlast ana's session are ${next === "ana" ? "sent when she returns" : "never sent as ben"}`, async (t) => {
    const app = await TestApp.create(t, server);
    const relay = await app.relay();
    const [nexxus, elsewhere] = [app.client({ url: relay.url }), app.client()];
    await elsewhere.register("ben", PASSWORD);
    await nexxus.register("ana", PASSWORD);
    await elsewhere.login("ana", PASSWORD);
    const device = await nexxus.request<{ id: string }>("GET", "/device");
    await elsewhere.request("DELETE", `/device/${device.id}`);
    await eventually(() => assert.rejects(app.client({ token: lastToken(relay.sent) }).me()));

    const outcome = nexxus.create("todo", { id: "a" }).then(
      ({ data }) => data?.userId,
      ({ code }) => code,
    );
    await becomes(() => nexxus.user, undefined);
    const user = await nexxus.login(next, PASSWORD);
    assert.equal(await outcome, next === "ana" ? user.id : "signed_out");
    assert.equal((await nexxus.query({ model: "todo" })).items.length, next === "ana" ? 1 : 0);
  });
}

test("a wrong password or key is an error", async (t) => {
  const app = await TestApp.create(t, server);
  await assert.rejects(app.client().login("ana", PASSWORD), { code: "unauthorized", status: 401 });
  const nexxus = app.client({ token: "wrong" });
  await assert.rejects(nexxus.subscribe(NOTES).loaded(), { code: "unauthorized" });
  await assert.rejects(nexxus.create("note", {}), { code: "unauthorized" });
});
