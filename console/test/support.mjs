// Opens the console in a browser, and finds its parts by the names that people see.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { testBrowser } from "../../sdk/typescript/build/test/support/browser.js";
import { TestApp, testServer } from "../../sdk/typescript/build/test/support/harness.js";

/** @typedef {import("node:test").TestContext} TestContext */
/** @typedef {Awaited<ReturnType<Awaited<ReturnType<typeof newProfile>>["newPage"]>>} Page */

export const MARKUP = '<img src=x onerror="throw 1"> & <b>bold</b>';
export const server = testServer();
const newProfile = testBrowser();

/** A page of the console. The test fails if it breaks its policy, asks another host or puts the key in a URL.
 * @param {TestContext} t @param {string} hash */
export async function openConsole(t, hash, { signIn = true } = {}) {
  const page = await (await newProfile(t)).newPage();
  /** @type {string[]} */
  const faults = [];
  /** @param {{url(): string}} request */
  const check = (request) => {
    const url = new URL(request.url());
    if (url.port !== String(server.port) || url.href.includes(server.adminKey)) faults.push(url.href);
  };
  page.on("request", check).on("websocket", check);
  page.on("console", (message) => /Content.Security.Policy/.test(message.text()) && faults.push(message.text()));
  t.after(() => assert.deepEqual(faults, []));
  await page.goto(`${server.url}/console${hash}`);
  if (signIn) await fill(page, "Admin key", server.adminKey).then(() => click(page, "Open the console"));
  return page;
}

/** A new app's `screen`, and an anonymous client of that app. @param {TestContext} t @param {string} screen */
export async function openApp(t, screen) {
  const app = await TestApp.create(t, server, { name: "Team tasks" });
  return { app, client: app.client(), page: await openConsole(t, `#/app/${app.id}/${screen}`) };
}

/** Clicks a button or link. @param {Page} page @param {string} name */
export const click = (page, name) =>
  page
    .getByRole("button", { name, exact: true })
    .or(page.getByRole("link", { name, exact: true }))
    .click();

/** Presses a dialog's button, and waits for the dialog to close. @param {Page} page @param {string} name */
export async function submit(page, name) {
  await page.getByRole("dialog").getByRole("button", { name, exact: true }).click();
  await page.getByRole("dialog").waitFor({ state: "detached" });
}

/** @param {Page} page @param {string} label @param {string} text */
export const fill = (page, label, text) => page.getByLabel(label, { exact: true }).fill(text);

/** @param {Page} page @param {string} text */
export const sees = (page, text) => page.getByText(text).waitFor();

/** The cells below a title of the screen's table. @param {Page} page @param {string} title */
export const column = (page, title) =>
  page.locator("main table").evaluate((/** @type {HTMLTableElement} */ { rows: [head, ...rows] }, wanted) => {
    const index = [...(head?.cells ?? [])].findIndex((cell) => cell.textContent === wanted);
    return rows.map((row) => row.cells[index]?.textContent);
  }, title);

/** Puts letters into the server's database, since no request can make a message that the writer cannot handle.
 * @param {{id: string, cause: string, body: string}[]} letters */
export function addDeadLetters(letters) {
  const at = new Date().toISOString();
  const head = { type: "_dead_letters", appId: "_", version: 1, createdAt: at, updatedAt: at };
  const rows = letters.map(({ id, cause, body }) => [
    id,
    JSON.stringify({ id, ...head, queue: "writer.0", at, cause, body: btoa(body) }),
  ]);
  const program = `
import json, sqlite3, sys
with sqlite3.connect(sys.argv[1], timeout=60) as database:
    [table] = database.execute("SELECT min(name) FROM sqlite_master WHERE name GLOB 'c_dead_letters_*'").fetchone()
    database.executemany(f"INSERT INTO {table} (id, revision, version, object) VALUES (?, 1, 1, ?)", json.load(sys.stdin))`;
  execFileSync("python3", ["-c", program, join(server.data, "database.sqlite")], { input: JSON.stringify(rows) });
}
