// Bundles the examples against the SDK's source, and serves their pages.

import { once } from "node:events";
import { readdir, readFile } from "node:fs/promises";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { extname, join } from "node:path";
import { type BuildOptions, build } from "esbuild";
import { PACKAGE, ROOT } from "./server.js";

const TYPES: Record<string, string> = { ".html": "text/html", ".css": "text/css", ".js": "text/javascript" };

/** A running web server. */
export interface Site {
  url: string;
  close(): void;
}

export const exampleFolder = (name: string): string => join(ROOT, "examples", name);

/** One module with everything that `options` imports. */
export async function bundle(options: BuildOptions): Promise<string> {
  const { outputFiles } = await build({
    bundle: true,
    write: false,
    format: "esm",
    jsx: "automatic",
    tsconfigRaw: {},
    absWorkingDir: PACKAGE,
    alias: { "nexxus-client": "./src/index.ts", "nexxus-client/react": "./src/react.ts" },
    nodePaths: [join(PACKAGE, "node_modules")],
    ...options,
  });
  return outputFiles?.[0]?.text ?? "";
}

/** Serves `files` by name on loopback, with `index.html` at the root. */
export async function serve(files: Map<string, string>, port = 0): Promise<Site> {
  const server = createServer((request, response) => {
    const name = request.url?.slice(1).split("?")[0] || "index.html";
    const body = files.get(name);
    response.writeHead(body ? 200 : 404, { "content-type": `${TYPES[extname(name)] ?? "text/plain"}; charset=utf-8` });
    response.end(body);
  });
  await once(server.listen(port, "127.0.0.1"), "listening");
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    close: () => server.close().closeAllConnections(),
  };
}

/** Serves an example's page, talking to the Nexxus at `serverUrl`. */
export async function serveExample(name: string, serverUrl: string, port = 0): Promise<Site> {
  const folder = exampleFolder(name);
  const define = { NEXXUS_URL: JSON.stringify(serverUrl) };
  const files = new Map([["main.js", await bundle({ entryPoints: [join(folder, "src/main")], define })]]);
  for (const file of await readdir(join(folder, "public"))) {
    files.set(file, await readFile(join(folder, "public", file), "utf8"));
  }
  return serve(files, port);
}
