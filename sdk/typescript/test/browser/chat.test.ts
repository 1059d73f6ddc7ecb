// Two people use the chat example, each in a browser profile of their own.

import assert from "node:assert/strict";
import { join } from "node:path";
import { type TestContext, test } from "node:test";
import type { Page } from "playwright-core";
import { Nexxus } from "../../src/index.js";
import { exampleFolder, serveExample } from "../../tools/site.js";
import { screenshot, testBrowser } from "../support/browser.js";
import { becomes, PASSWORD, testServer } from "../support/harness.js";
import { Relay } from "../support/relay.js";

const server = testServer("--app", join(exampleFolder("chat"), "app.json"));
const newProfile = testBrowser();

const click = (page: Page, name: string | RegExp) => page.getByRole("button", { name }).click();
const messages = (page: Page) => page.locator("li p").allTextContents();
const rooms = (page: Page) => page.locator("nav .name").allTextContents();
const hasStatus = (page: Page, status: string) => becomes(() => page.locator(".status").textContent(), status);

/** A person with a new account, whose link to the server can be cut. */
async function enter(t: TestContext, name: string): Promise<{ page: Page; relay: Relay }> {
  const relay = await new Relay(server.port).start();
  const site = await serveExample("chat", relay.url);
  t.after(() => [site.close(), relay.close()]);
  const page = await (await newProfile(t)).newPage();
  await page.goto(site.url);
  await page.getByLabel("Username").fill(name);
  await page.getByLabel("Password").fill(PASSWORD);
  await screenshot(page, "chat-sign-in");
  await click(page, "Create account");
  await hasStatus(page, "Live");
  return { page, relay };
}

async function say(page: Page, text: string): Promise<void> {
  await page.getByRole("textbox", { name: "Message" }).fill(text);
  await page.keyboard.press("Enter");
}

/** Waits until each page shows exactly `expected`, with nothing left to send. */
async function allShow(pages: Page[], expected: string[]): Promise<void> {
  for (const page of pages) {
    await becomes(async () => [await messages(page), await page.locator(".pending").count()], [expected, 0]);
  }
}

/** Everything that the page has in IndexedDB, as text. */
const stored = (page: Page) =>
  page.evaluate(async () => {
    const done = <T>(request: IDBRequest<T>) =>
      new Promise<T>((resolve) => request.addEventListener("success", () => resolve(request.result)));
    const [only] = await indexedDB.databases();
    const database = await done(indexedDB.open(only?.name ?? ""));
    const values = await done(database.transaction("values").objectStore("values").getAll());
    database.close();
    return JSON.stringify(values);
  });

async function createRoom(page: Page, name: string, ...invited: string[]): Promise<void> {
  await click(page, "New room");
  await page.getByLabel("Room name").fill(name);
  for (const person of invited) await page.getByRole("checkbox", { name: person }).check();
  await screenshot(page, "chat-new-room");
  await click(page, "Create room");
}

test("the chat", async (t) => {
  const { page: ana } = await enter(t, "ana");
  const { page: ben, relay } = await enter(t, "ben");
  const said: string[] = [];
  const tell = async (page: Page, text: string) => {
    said.push(text);
    await say(page, text);
    await allShow([ana, ben], said);
  };

  await t.test("a message appears in the other page", async () => {
    await tell(ana, "Morning! Are you on the train yet?");
    await tell(ben, "Just left. There is a long tunnel coming up.");
  });

  await t.test("one goes offline, writes, reloads and returns, and both converge", async () => {
    await ben.evaluate(() => navigator.serviceWorker.ready);
    await ben.context().setOffline(true);
    relay.cut();
    await hasStatus(ben, "Offline");
    const unsent = ["No signal here, but I can keep writing.", "Even after a reload."];
    for (const text of unsent) await say(ben, text);
    await say(ana, "No hurry, this will be waiting for you.");

    for (const text of [...said, ...unsent]) await becomes(async () => (await stored(ben)).includes(text), true);
    await ben.reload();
    await hasStatus(ben, "Offline");
    await becomes(() => messages(ben), [...said, ...unsent]);
    assert.equal(await ben.locator(".pending").count(), 2);
    await screenshot(ben, "chat-offline");

    // The first answer is lost too, so the writes reach the server twice.
    relay.cutOn = '"results"';
    relay.restore();
    await ben.context().setOffline(false);
    said.push("No hurry, this will be waiting for you.", ...unsent);
    await allShow([ana, ben], said);
    assert.equal(relay.cutOn, undefined);
  });

  await t.test("the server restarts under them", async () => {
    await server.stop("SIGKILL");
    for (const page of [ana, ben]) await hasStatus(page, "Offline");
    said.push("Got both, once each. Restarting the server now.");
    await say(ana, said.at(-1) as string);
    await server.start();
    await allShow([ana, ben], said);
    await tell(ben, "Still here, and still live.");
  });

  await t.test("a private room is hidden from everyone else", async () => {
    await createRoom(ben, "design");
    await createRoom(ana, "launch-plans", "ben");
    await say(ana, "Tuesday");
    await click(ben, /launch-plans/);
    await allShow([ana, ben], ["Tuesday"]);
    assert.deepEqual(await rooms(ben), ["general", "design", "launch-plans"]);

    const outsider = new Nexxus({ url: server.url, appId: "chat" });
    t.after(() => outsider.close());
    await outsider.register("cleo", PASSWORD);
    const read = async (model: string) => (await outsider.query({ model })).items.map(({ name, text }) => name ?? text);
    assert.deepEqual([await read("room"), (await read("message")).sort()], [["design"], said.toSorted()]);
    const members = [ana.url().split("#")[1] ?? ""];
    await assert.rejects(outsider.create("message", { room: "x", text: "Hi", members }), { code: "forbidden" });
    await assert.rejects(outsider.create("person", { id: "someone-else", name: "x" }), { code: "forbidden" });
    for (const page of [ana, ben]) await click(page, /general/);
    await allShow([ana, ben], said);
  });

  await t.test("typing shows in the other page", async () => {
    await becomes(async () => {
      await ben.getByRole("textbox", { name: "Message" }).press("x");
      return ana.locator(".typing").textContent();
    }, "ben is typing…");
    await ana.mouse.move(0, 0);
    await screenshot(ana, "chat");
    await becomes(() => ana.locator(".typing").textContent(), "");
  });

  await t.test("text stays text, and authors can delete", async () => {
    await tell(ana, '<img src=x onerror="throw 1"> & <b>bold</b>');
    await ana.getByRole("button", { name: "Delete" }).last().click();
    said.pop();
    await allShow([ana, ben], said);
  });

  await t.test("a room shows its last 50 messages", async () => {
    const bot = new Nexxus({ url: server.url, appId: "chat", token: server.adminKey });
    const texts = Array.from({ length: 60 }, (_, n) => `Message ${n}`);
    await Promise.all(texts.map((text) => bot.create("message", { room: "general", text })));
    await allShow([ana, ben], texts.slice(10));
  });

  await t.test("signing out survives a reload, and a wrong password says so", async () => {
    await click(ben, "Sign out");
    await ben.getByLabel("Username").waitFor();
    await ben.reload();
    await ben.getByLabel("Username").fill("ben");
    await ben.getByLabel("Password").fill("not the password");
    await click(ben, "Sign in");
    await ben
      .getByRole("alert")
      .filter({ hasText: /password/ })
      .waitFor();
  });
});
