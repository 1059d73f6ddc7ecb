// Each example starts with its one command, and the fleet map follows its filter.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { join } from "node:path";
import { type TestContext, test } from "node:test";
import type { Page } from "playwright-core";
import { awaitLine, ROOT, stop } from "../../tools/server.js";
import { screenshot, testBrowser } from "../support/browser.js";
import { BINARY, becomes, eventually, scratch } from "../support/harness.js";

const newProfile = testBrowser();

async function launch(t: TestContext, name: string): Promise<Page> {
  const flags = ["--port", "0", "--server-port", "0", "--data", scratch(), "--nexxus", BINARY];
  const child = spawn(join(ROOT, "scripts/example"), [name, ...flags], { stdio: ["ignore", "pipe", "inherit"] });
  t.after(() => stop(child));
  const page = await (await newProfile(t)).newPage();
  await page.goto(await awaitLine(child.stdout, /^Open (\S+)/));
  return page;
}

test("scripts/example chat", async (t) => {
  const page = await launch(t, "chat");
  await page.getByLabel("Username").fill("ana");
  await page.getByLabel("Password").fill("correct horse battery");
  await page.getByRole("button", { name: "Create account" }).click();
  await page.getByText("Nothing here yet").waitFor();
});

test("scripts/example fleet", async (t) => {
  const page = await launch(t, "fleet");
  const dots = () =>
    page
      .locator(".vehicle")
      .evaluateAll((all) =>
        all.map((dot) => ({ kind: dot.classList[1], at: dot.style.translate.split(" ").map(Number.parseFloat) })),
      );
  await becomes(() => page.locator("#emptiest li").count(), 5);
  const before = await dots();
  await eventually(async () => assert.notDeepEqual(await dots(), before));
  await screenshot(page, "fleet");

  await page.getByLabel("Vans").uncheck();
  await page.mouse.move(700, 100);
  await page.mouse.down();
  await page.mouse.move(1050, 600);
  await page.mouse.up();
  const left = Number(await page.locator(".area").getAttribute("x"));
  assert(left > 1500);
  await eventually(async () => {
    const shown = await dots();
    assert.deepEqual(new Set(shown.map(({ kind }) => kind)), new Set(["taxi", "bike"]));
    assert(shown.every(({ at: [x = 0] }) => x >= left));
  });
});
