// What `scripts/example` runs: a server with the example's app, its page, and its simulator if it has one.

import { type ChildProcess, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { parseArgs } from "node:util";
import { PACKAGE, ROOT, Server, stop } from "./server.js";
import { bundle, exampleFolder, serveExample } from "./site.js";

const USAGE = "usage: scripts/example chat|fleet [--port 3000] [--server-port 8080] [--data DIR] [--nexxus BINARY]";

/** A build in this checkout, else an installed binary, else a new build. */
function findOrBuildBinary(): string {
  const target = process.env.CARGO_TARGET_DIR ?? join(ROOT, "target");
  const folders = [join(target, "release"), join(target, "debug"), ...(process.env.PATH ?? "").split(delimiter)];
  const found = folders.map((folder) => join(folder, "nexxus")).find((path) => existsSync(path));
  if (found) return found;
  console.log("Building nexxus. This takes some minutes, once.");
  execFileSync("cargo", ["build", "--package", "nexxus", "--bin", "nexxus"], { cwd: ROOT, stdio: "inherit" });
  return join(target, "debug", "nexxus");
}

/** Runs the simulator with a new app key. The last run's key is withdrawn, since it was shown only once. */
async function startSimulator(server: Server, name: string, source: string): Promise<ChildProcess> {
  const keys = `/app/${name}/key`;
  const { items } = await server.admin<{ items: { id: string; name: string }[] }>("GET", keys);
  for (const old of items) if (old.name === "simulator") await server.admin("DELETE", `${keys}/${old.id}`);
  const { key } = await server.admin<{ key: string }>("POST", keys, { name: "simulator" });
  const code = await bundle({ entryPoints: [source], platform: "node", external: ["ws"] });
  const env = { ...process.env, NEXXUS_URL: server.url, NEXXUS_KEY: key };
  const child = spawn(process.execPath, ["--input-type=module"], { cwd: PACKAGE, env, stdio: ["pipe", 1, 2] });
  child.stdin?.end(code);
  return child;
}

async function main(): Promise<void> {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      port: { type: "string", default: "3000" },
      "server-port": { type: "string", default: "8080" },
      data: { type: "string" },
      nexxus: { type: "string" },
    },
  });
  const [name = ""] = positionals;
  const folder = exampleFolder(name);
  if (!existsSync(join(folder, "src/models.ts"))) throw new Error(`there is no example called "${name}"`);

  const binary = values.nexxus ?? findOrBuildBinary();
  const data = values.data ?? join(folder, "nexxus-data");
  const server = new Server(binary, data, Number(values["server-port"]), ["--app", join(folder, "app.json")]);
  const interrupted = Promise.race([once(process, "SIGINT"), once(process, "SIGTERM")]);
  let simulator: ChildProcess | undefined;
  try {
    await server.start();
    const source = join(folder, "src/simulator.ts");
    if (existsSync(source)) simulator = await startSimulator(server, name, source);
    const site = await serveExample(name, server.url, Number(values.port));
    console.log(`Running ${binary}. Its console is ${server.url}/console, and its key is in ${data}/admin-key.`);
    console.log(`Open ${site.url} and press Ctrl-C when you are done.`);
    const exits = [server.process, simulator].flatMap((child) => (child ? once(child, "exit") : []));
    await Promise.race([interrupted, ...exits]);
    site.close();
  } finally {
    await stop(simulator);
    await server.stop();
  }
}

await main().catch((error: Error) => {
  console.error(`error: ${error.message}\n${USAGE}`);
  process.exitCode = 1;
});
