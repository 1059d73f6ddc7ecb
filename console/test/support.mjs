// Opens the console in a browser, and finds its parts by the names that people see.

import assert from "node:assert/strict";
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
