// What only a browser can show: React, tabs that share IndexedDB, and CORS.

import assert from "node:assert/strict";
import { type TestContext, test } from "node:test";
import type { Page } from "playwright-core";
import type { Nexxus, NexxusError } from "../../src/index.js";
import { PACKAGE } from "../../tools/server.js";
import { bundle, serve } from "../../tools/site.js";
import { testBrowser } from "../support/browser.js";
import { becomes, eventually, PASSWORD, TestApp, testServer } from "../support/harness.js";

// The globals of the page below.
declare const nexxus: Nexxus;
declare function show(title: string | null | undefined): void;

const PAGE = `
  import { Nexxus } from "nexxus-client";
  import { useLiveQuery, useUser } from "nexxus-client/react";
  import { StrictMode } from "react";
  import { createRoot } from "react-dom/client";

  const nexxus = new Nexxus(OPTIONS);
  function Notes({ title }) {
    const { status, items } = useLiveQuery(nexxus, title === null ? null : { model: "note", filter: { title } });
    return <p>{[useUser(nexxus)?.username, status, ...items.map(({ id }) => id)].join(" ").trim()}</p>;
  }
  const root = createRoot(document.querySelector("div"));
  const show = (title) => root.render(<StrictMode>{title !== undefined && <Notes title={title} />}</StrictMode>);
  Object.assign(window, { nexxus, show });
  show("a");`;

const server = testServer("--max-body-bytes", "65536");
const newProfile = testBrowser();

const reads = (page: Page, text: string) => becomes(() => page.locator("p").textContent(), text);
const register = (page: Page) => page.evaluate((password) => nexxus.register("ana", password), PASSWORD);

/** Gives a function that opens another tab of one profile. */
async function tabs(t: TestContext, app: TestApp, setUp = ""): Promise<() => Promise<Page>> {
  const define = { OPTIONS: JSON.stringify({ url: server.url, appId: app.id }) };
  const script = await bundle({ stdin: { contents: PAGE, loader: "jsx", resolveDir: PACKAGE }, define });
  const html = `<div></div><script>${setUp}</script><script type="module" src="main.js"></script>`;
  const site = await serve(new Map(Object.entries({ "index.html": html, "main.js": script })));
  t.after(site.close);
  const profile = await newProfile(t);
  return async () => {
    const page = await profile.newPage();
    await page.goto(site.url);
    return page;
  };
}

test("useLiveQuery is right under strict mode, and leaves nothing on the server", async (t) => {
  const app = await TestApp.create(t, server);
  const page = await (await tabs(t, app))();
  await reads(page, "live");
  await register(page);
  const writer = app.client();
  await writer.login("ana", PASSWORD);
  await writer.create("note", { id: "one", title: "a" });
  await writer.create("note", { id: "two", title: "b" });
  await reads(page, "ana live one");

  await page.evaluate(() => show("b"));
  await reads(page, "ana live two");
  await becomes(async () => (await app.connections()).flat().length, 1);
  await page.evaluate(() => show(null));
  await reads(page, "ana loading");
  await page.evaluate(() => show("a"));
  await reads(page, "ana live one");
  await page.evaluate(() => show(undefined));
  await becomes(() => app.connections(), []);
});

// Browsers allow six HTTP/1.1 connections to a host, but that does not count WebSockets.
for (const [name, count, setUp] of [
  ["seven tabs", 7, ""],
  ["tabs without Web Locks", 3, "delete Navigator.prototype.locks"],
] as const) {
  test(`${name} share a session through refreshes, and sign out together`, async (t) => {
    const app = await TestApp.create(t, server, { tokenTtlSeconds: 6 });
    const open = await tabs(t, app, setUp);
    const first = await open();
    await reads(first, "live");
    await register(first);
    const others: Page[] = [];
    let refreshes = 0;
    first.context().on("response", (response) => response.url().endsWith("/user/refresh") && refreshes++);
    while (others.length < count - 1) others.push(await open());
    await eventually(() => assert(refreshes >= 3));
    await first.close();

    const last = others.at(-1) as Page;
    await last.evaluate(() => nexxus.create("note", { id: "secret", title: "a" }));
    for (const page of others) await reads(page, "ana live secret");
    await eventually(async () => assert.match(await stored(last), /secret/));
    await last.evaluate(() => nexxus.logout());
    for (const page of others) await reads(page, "live");
    assert.doesNotMatch(await stored(last), /secret|"ana"/);
  });
}

/** Everything in the page's IndexedDB. */
const stored = async (page: Page) => JSON.stringify(await page.context().storageState({ indexedDB: true }));

test("errors can be read across origins", async (t) => {
  const page = await (await tabs(t, await TestApp.create(t, server)))();
  await reads(page, "live");
  const errors = await page.evaluate(() =>
    Promise.all(
      [
        nexxus.request("PATCH", "/model/todo/a", { op: "frob" }),
        nexxus.login("nobody", "no password at all"),
        nexxus.request("DELETE", "/model/todo/a?wait=true"),
        nexxus.request("POST", "/model/todo", { title: "x".repeat(70_000) }),
      ].map((call) => call.catch(({ status, code }: NexxusError) => `${status} ${code}`)),
    ),
  );
  assert.deepEqual(errors, ["400 invalid_patch", "401 unauthorized", "404 not_found", "413 too_large"]);
});
