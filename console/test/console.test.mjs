// Each screen of the console, driven as an admin would, against a real server.

import assert from "node:assert/strict";
import { test } from "node:test";
import { screenshot } from "../../sdk/typescript/build/test/support/browser.js";
import { becomes, eventually, PASSWORD } from "../../sdk/typescript/build/test/support/harness.js";
import { addDeadLetters, click, column, fill, MARKUP, openApp, openConsole, sees, server, submit } from "./support.mjs";

test("signing in and out, by keyboard", async (t) => {
  const page = await openConsole(t, "", { signIn: false });
  /** @param {string} key */
  const enter = (key) => fill(page, "Admin key", key).then(() => page.keyboard.press("Enter"));
  await enter("wrong");
  await sees(page, "This is not the server's admin key.");
  await screenshot(page, "console-sign-in");
  await enter(server.adminKey);
  await sees(page, "No apps yet");
  await screenshot(page, "console-no-apps");
  await page.reload();
  await sees(page, "No apps yet");
  await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  await page.getByRole("heading", { name: "New app" }).waitFor();
  await click(page, "Sign out");
  await page.getByLabel("Admin key").waitFor();
  assert.equal(await page.evaluate(() => sessionStorage.length + localStorage.length), 0);
});

test("an app is defined, with each mistake shown on its line, then changed and deleted", async (t) => {
  const page = await openConsole(t, "#/new-app");
  const editor = page.getByLabel("Definition");
  /** @param {string} from @param {string} to */
  const replace = async (from, to) => editor.fill((await editor.inputValue()).replace(from, to));
  /** @param {RegExp} expected */
  const marks = (expected) =>
    eventually(async () => assert.match(await page.locator(".line.bad").innerText(), expected));

  await replace('"My app",', '"My app"');
  await marks(/"authEnabled".*expected a comma/);
  await replace('"My app"', '"My app", "id": "other",');
  await marks(/"name".*"id" is given twice/);
  await replace('"My app", "id": "other",', `${JSON.stringify(MARKUP)},`);
  await replace('"boolean"', '"bool"');
  await editor.press("Control+Enter");
  await marks(/"done".*unknown variant `bool`/);
  await screenshot(page, "console-definition");
  await replace('"bool"', '"boolean"');
  await click(page, "Create app");
  await sees(page, "No todo objects yet");
  assert.equal(await page.locator("h1").innerText(), MARKUP);

  await click(page, "Apps");
  await sees(page, "An app has its own models");
  await screenshot(page, "console-apps");
  await click(page, "New app");
  await click(page, "Create app");
  await marks(/"id".*exists already/);

  await click(page, "Apps");
  await page.getByRole("link", { name: "my-app" }).click();
  await click(page, "Definition");
  await sees(page, "Delete app");
  await replace('"done"', '"finished"');
  await click(page, "Keys");
  await sees(page, "No keys yet");
  await click(page, "Definition");
  await click(page, "Save");
  await sees(page, "These go, with their data: todo.done.");
  await submit(page, "Remove");
  const stored = () => server.admin("GET", "/app/my-app");
  await becomes(async () => Object.keys(Object(await stored()).models.todo.fields), ["finished", "title"]);

  await click(page, "Delete app");
  await fill(page, "Type the app's id", "my-app");
  await submit(page, "Delete");
  await sees(page, "No apps yet");
  await assert.rejects(stored(), /404/);
});

test("the data browser follows writes, and filters, sorts and pages", async (t) => {
  const { page, client } = await openApp(t, "data/todo");
  await sees(page, "No todo objects yet");
  await page.getByText("Live", { exact: true }).waitFor();
  await client.create("todo", { id: "a", title: MARKUP, points: 3, tags: ["home"], due: "2030-01-31" });
  await client.create("todo", { id: "b", title: "Book the venue", points: 8, profile: { name: "Oslo" } });
  await client.create("todo", { id: "c", title: "Send invitations", points: 5, done: true });
  await click(page, "points");
  await becomes(() => column(page, "title"), [MARKUP, "Send invitations", "Book the venue"]);
  await click(page, "points");
  await becomes(() => column(page, "id"), ["b", "c", "a"]);
  await screenshot(page, "console-data");

  await page.getByRole("button", { name: "Edit a" }).focus();
  await client.update("todo", "a", { points: 9 });
  await becomes(() => column(page, "id"), ["a", "b", "c"]);
  assert.equal(await page.evaluate(() => document.activeElement?.ariaLabel), "Edit a");

  /** @param {string} filter */
  const apply = (filter) => fill(page, "Filter", filter).then(() => page.keyboard.press("Enter"));
  await apply('{"nope": 1}');
  await page.getByRole("alert").getByText("nope").waitFor();
  await apply('{"done": false}');
  await becomes(() => column(page, "id"), ["a", "b"]);
  await client.update("todo", "a", { done: true });
  await becomes(() => column(page, "id"), ["b"]);
  await client.delete("todo", "b");
  await sees(page, "Nothing matches this filter");

  await Promise.all(Array.from({ length: 52 }, (_, points) => client.create("todo", { points })));
  await sees(page, "Page 1 · 52 objects");
  await click(page, "Next");
  await becomes(() => column(page, "points"), ["1", "0"]);
});

test("objects are created, edited and deleted, and an edit keeps what it did not touch", async (t) => {
  const { page, client, app } = await openApp(t, "data/todo");
  await click(page, "New object");
  await fill(page, "title", "Plan the launch");
  await fill(page, "points", "1.5");
  await fill(page, "extra", '{"serial": 9007199254740993}');
  await fill(page, "tags", '["a"]');
  await fill(page, "id", "one");
  await page.keyboard.press("Enter");
  await page.locator("#field-points-error").getByText("points").waitFor();
  await screenshot(page, "console-object");
  await fill(page, "points", "2");
  await submit(page, "Create");
  await becomes(() => column(page, "extra"), ['{"serial":9007199254740993}']);

  await click(page, "Edit one");
  await client.update("todo", "one", { points: 7 });
  await page.getByLabel("done", { exact: true }).selectOption("true");
  await fill(page, "tags", "");
  await fill(page, "extra", (await page.getByLabel("extra").inputValue()).replace("serial", "code"));
  await submit(page, "Save");
  const answer = await fetch(`${server.url}/model/todo/one`, { headers: { "nxx-app-id": app.id } });
  const text = await answer.text();
  const { title, done, points, tags } = JSON.parse(text);
  assert.deepEqual([title, done, points, tags], ["Plan the launch", true, 7, undefined]);
  assert.match(text, /"code":9007199254740993/);

  await click(page, "Delete one");
  await submit(page, "Delete");
  await sees(page, "No todo objects yet");
});

test("a transient model shows what passes, also after a restart", async (t) => {
  const { page, client } = await openApp(t, "data/typing");
  await page.getByText("Live", { exact: true }).waitFor();
  await server.stop("SIGKILL");
  await sees(page, "Not connected");
  await server.start();
  await page.getByText("Live", { exact: true }).waitFor();
  await client.emit("typing", { room: "general" });
  await becomes(() => column(page, "room"), ["general"]);
});

test("users are made, found, changed, signed out, disabled and deleted", async (t) => {
  const { page, app } = await openApp(t, "users");
  await sees(page, "No users yet");
  await click(page, "New user");
  await fill(page, "Username", "ana");
  await fill(page, "Password", PASSWORD);
  await submit(page, "Create");
  await app.client().register("ben", PASSWORD);

  await click(page, "Edit ana");
  await fill(page, "Claims", '{"role": admin}');
  await click(page, "Save");
  await sees(page, "This is not JSON");
  await fill(page, "Claims", '{"role": "admin"}');
  await submit(page, "Save");
  await becomes(() => column(page, "Username"), ["ana", "ben"]);
  const ana = app.client();
  const user = await ana.signIn("/user/login", { username: "ana", password: PASSWORD, device: { name: MARKUP } });
  assert.deepEqual(user.claims, { role: "admin" });

  await click(page, "Devices ana");
  await click(page, `Sign out ${MARKUP}`);
  await sees(page, "This user is not signed in anywhere.");
  await page.keyboard.press("Escape");
  await assert.rejects(ana.me(), { status: 401 });

  await click(page, "Disable ana");
  await page.getByRole("button", { name: "Enable ana" }).waitFor();
  await screenshot(page, "console-users");
  await assert.rejects(ana.login("ana", PASSWORD));

  await fill(page, "Find a username", "ben");
  await click(page, "Find");
  await becomes(() => column(page, "Username"), ["ben"]);
  await click(page, "Delete ben");
  await submit(page, "Delete");
  await sees(page, "No user has this name");
});

test("a key is shown once, works, and is revoked", async (t) => {
  const { page, app } = await openApp(t, "keys");
  await click(page, "New key");
  await fill(page, "Name", "importer");
  await click(page, "Create");
  const token = await page.getByLabel("Key", { exact: true }).inputValue();
  await screenshot(page, "console-key");
  await submit(page, "Done");
  const read = () => app.client({ token }).query({ model: "note" });
  assert.deepEqual((await read()).items, []);
  await click(page, "Revoke importer");
  assert(!(await page.content()).includes(token));
  await submit(page, "Revoke");
  await sees(page, "No keys yet");
  await assert.rejects(read(), { status: 401 });
});

test("devices appear with their subscriptions, and go", async (t) => {
  const { page, app } = await openApp(t, "connections");
  await sees(page, "Nobody is connected");
  const ana = app.client();
  const { id } = await ana.register("ana", PASSWORD);
  ana.subscribe({ model: "todo" });
  await becomes(() => column(page, "Subscriptions"), ['{"model":"todo"}']);
  assert.deepEqual(await column(page, "User"), [id]);
  ana.subscribe({ model: "note", filter: { title: "a" } });
  await sees(page, '"filter":{"title":"a"}');
  await screenshot(page, "console-connections");
  ana.close();
  await sees(page, "Nobody is connected");
});

test("the pipeline shows rates, queue depths and latency", async (t) => {
  const { page, client } = await openApp(t, "keys");
  await click(page, "Pipeline");
  await client.subscribe({ model: "todo" }).loaded();
  /** @param {string} name */
  const figure = async (name) =>
    Number.parseFloat(await page.getByRole("region", { name, exact: true }).locator("strong").innerText());
  await eventually(async () => {
    await client.create("todo", { title: "load" });
    for (const name of ["API", "Writer", "Transport manager", "Transport", "Write to push, mean", "Subscriptions"]) {
      assert((await figure(name)) > 0, name);
    }
  });
  assert.equal(await page.getByText(/^\d+ queued$/).count(), 2);
  await screenshot(page, "console-pipeline");
});

test("dead letters are listed, retried and purged", async (t) => {
  const page = await openConsole(t, "#/dead-letters");
  await sees(page, "No dead letters");
  addDeadLetters([
    { id: "a", cause: MARKUP, body: "not a message" },
    { id: "b", cause: "the worker timed out", body: '1{"probe":"hello"}' },
  ]);
  await becomes(() => column(page, "Cause"), [MARKUP, "the worker timed out"]);
  await screenshot(page, "console-dead-letters");
  await click(page, "Retry a");
  await sees(page, "still unreadable");
  await click(page, "Purge a");
  await submit(page, "Purge");

  // It goes back to the writer, which has no use for it and sets it aside again.
  await click(page, "Retry all");
  await becomes(() => column(page, "Cause"), ["this kind of message belongs on another queue"]);
  await click(page, "Purge all");
  await submit(page, "Purge");
  await sees(page, "No dead letters");
});

test("an address that names nothing says so", async (t) => {
  const page = await openConsole(t, "#/app/missing/data");
  await page.getByRole("heading", { name: /no app.*missing/ }).waitFor();
});
