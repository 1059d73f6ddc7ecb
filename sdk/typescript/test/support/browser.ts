// Headless Chromium for the tests of a file.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { after, before, type TestContext } from "node:test";
import { type Browser, type BrowserContext, chromium, type Page } from "playwright-core";
import { DEADLINE_MS } from "./harness.js";

/** Gives a function that makes browser profiles. An uncaught error on any page fails its test. */
export function testBrowser(): (t: TestContext) => Promise<BrowserContext> {
  const onPath = (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, "chromium"));
  const executablePath = process.env.NEXXUS_TEST_CHROMIUM ?? onPath.find((path) => existsSync(path));
  assert(executablePath, "install chromium, or set NEXXUS_TEST_CHROMIUM");
  let browser: Browser;
  before(async () => {
    browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  });
  after(() => browser.close());

  return async (t) => {
    const context = await browser.newContext({ viewport: { width: 1080, height: 660 }, locale: "en-GB" });
    const errors: Error[] = [];
    context.setDefaultTimeout(DEADLINE_MS);
    context.on("weberror", (error) => errors.push(error.error()));
    t.after(async () => {
      await context.close();
      assert.deepEqual(errors, []);
    });
    return context;
  };
}

/** Saves a picture of the page, if NEXXUS_TEST_SCREENSHOTS names a folder. */
export async function screenshot(page: Page, name: string): Promise<void> {
  const folder = process.env.NEXXUS_TEST_SCREENSHOTS;
  if (folder) await page.screenshot({ path: join(folder, `${name}.png`) });
}
