// Runs `nexxus serve` as a child process, for the examples and the tests.

import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import { fileURLToPath } from "node:url";

/** This package's folder. The code runs from `build/`. */
export const PACKAGE = fileURLToPath(new URL("../..", import.meta.url));
export const ROOT = join(PACKAGE, "../..");

/** The first group of `pattern`, from the first line of `output` that has it. */
export async function awaitLine(output: Readable, pattern: RegExp): Promise<string> {
  for await (const line of createInterface(output)) {
    const found = pattern.exec(line);
    if (found) {
      setImmediate(() => output.resume()); // A pipe that nobody reads would block the child.
      return found[1] ?? found[0];
    }
  }
  throw new Error(`the program ended before it printed ${pattern}`);
}

/** Ends a child process and waits for that. */
export async function stop(child: ChildProcess | undefined, signal: NodeJS.Signals = "SIGTERM"): Promise<void> {
  if (child?.kill(signal)) await once(child, "exit");
}

/** One server, which keeps its port and data across restarts. */
export class Server {
  url = "";
  adminKey = "";
  process?: ChildProcess;

  constructor(
    readonly binary: string,
    readonly data: string,
    public port = 0,
    readonly flags: string[] = [],
  ) {}

  async start(): Promise<void> {
    const settings = ["--data", this.data, "--port", String(this.port), "--log-level", "warn"];
    const child = spawn(this.binary, ["serve", ...settings, ...this.flags], { stdio: ["ignore", "pipe", "inherit"] });
    this.process = child;
    await once(child, "spawn");
    this.url = await awaitLine(child.stdout, /listening on (http:\/\/\S+:\d+)/);
    this.port = Number(new URL(this.url).port);
    this.adminKey = process.env.NEXXUS_ADMIN_KEY ?? (await readFile(join(this.data, "admin-key"), "utf8")).trim();
  }

  stop(signal?: NodeJS.Signals): Promise<void> {
    return stop(this.process, signal);
  }

  /** Calls a route under `/admin`. */
  async admin<T>(method: string, path: string, body?: object): Promise<T> {
    const headers = { authorization: `Bearer ${this.adminKey}`, "content-type": "application/json" };
    const response = await fetch(`${this.url}/admin${path}`, { method, headers, body: JSON.stringify(body) });
    const text = await response.text();
    if (!response.ok) throw new Error(`${method} /admin${path} answered ${response.status}: ${text}`);
    return JSON.parse(text || "null");
  }
}
