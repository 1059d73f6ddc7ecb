// The package as users get it.

import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import { gzipSync } from "node:zlib";
import { awaitLine, PACKAGE, stop } from "../tools/server.js";
import { bundle } from "../tools/site.js";
import { DEADLINE_MS, scratch, testServer } from "./support/harness.js";

const server = testServer();
const run = promisify(execFile);

test("the SDK with its React hooks is under 10 KiB, minified and gzipped", async (t) => {
  const contents = 'export * from "./dist/index.js"; export * from "./dist/react.js";';
  const code = await bundle({ stdin: { contents, resolveDir: PACKAGE }, minify: true, external: ["react"] });
  const bytes = gzipSync(code, { level: 9 }).length;
  t.diagnostic(`${bytes} bytes`);
  assert(code.includes("indexedDB") && bytes < 10 * 1024, `${bytes} bytes`);
});

test("packed and installed in an empty folder, it runs the README's example", async (t) => {
  const readme = readFileSync(join(PACKAGE, "README.md"), "utf8");
  const block = (language: string) => readme.split(`\`\`\`${language}\n`)[1]?.split("```")[0] ?? "";
  await server.admin("PUT", "/app/todos", JSON.parse(block("json")));

  const cwd = scratch();
  const packed = await run("npm", ["pack", "--silent", "--pack-destination", cwd], { cwd: PACKAGE });
  await run("npm", ["install", "--prefix", ".", "--prefer-offline", "--no-audit", packed.stdout.trim()], { cwd });
  writeFileSync(join(cwd, "todos.mjs"), block("js").replace("http://127.0.0.1:8080", server.url));
  const example = spawn(process.execPath, ["todos.mjs"], {
    cwd,
    timeout: DEADLINE_MS,
    stdio: ["ignore", "pipe", "inherit"],
  });
  t.after(() => stop(example));
  await awaitLine(example.stdout, /^live \[ 'Buy milk' \]$/);

  // The types resolve from the installed package, and a closed client lets Node exit.
  const program = `import { Nexxus } from "nexxus-client";
    const nexxus = new Nexxus({ url: "${server.url}", appId: "todos" });
    console.log((await nexxus.subscribe({ model: "todo" }).loaded())[0]?.title);
    nexxus.close();`;
  writeFileSync(join(cwd, "once.mts"), program);
  await run(join(PACKAGE, "node_modules/.bin/tsc"), ["--strict", "--module", "nodenext", "once.mts"], { cwd });
  assert.equal((await run(process.execPath, ["once.mjs"], { cwd, timeout: DEADLINE_MS })).stdout, "Buy milk\n");
});
