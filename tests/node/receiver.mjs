// Takes webhook posts on a free loopback port, checks each with the `standardwebhooks` package and prints it as a JSON line.
// usage: node receiver.mjs SECRET
//
// /flaky fails each id once, and /redirect points at /redirected. Until a request for /open, /held gives no answer and
// /down fails. Any other path succeeds.
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { Webhook } from "standardwebhooks";

const webhook = new Webhook(process.argv[2]);
/** @type {Set<string>} */
const failed = new Set();
let isOpen = false;

/** @type {(path: string, id: string) => number | null} */
function statusFor(path, id) {
  if (path === "/redirect") return 307;
  if (path === "/held" && !isOpen) return null;
  if (path === "/down" && !isOpen) return 503;
  if (path === "/flaky" && !failed.has(id)) {
    failed.add(id);
    return 500;
  }
  return 204;
}

const server = createServer(async (request, response) => {
  const path = String(request.url);
  if (path === "/open") {
    isOpen = true;
    response.end();
    return;
  }
  const body = await buffer(request).catch(() => null);
  if (body === null) return;
  const id = String(request.headers["webhook-id"]);
  let frame = null;
  try {
    frame = webhook.verify(body, /** @type {Record<string, string>} */ (request.headers));
  } catch {
    // Printed without a frame.
  }
  const status = frame === null ? 401 : statusFor(path, id);
  console.log(JSON.stringify({ path, id, status, frame }));
  if (status !== null) response.writeHead(status, { location: "/redirected" }).end();
});
server.listen(0, "127.0.0.1", () => {
  console.log(`receiving on http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (server.address()).port}`);
});
