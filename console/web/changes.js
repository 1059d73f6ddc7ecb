// A changes-only subscription, kept through lost connections.

import { address, adminKey } from "./api.js";
import { parse } from "./json.js";

const HEARTBEAT_MS = 10_000;
const RETRY_MS_MAX = 10_000;

/**
 * Follows `query` until `signal` ends it. A gap in the stream shows as becoming live again.
 * @param {string} appId
 * @param {object} query
 * @param {{live(isLive: boolean): void, changed(event: string, data: any): void}} listener
 * @param {AbortSignal} signal
 */
export function follow(appId, query, listener, signal, failures = 0) {
  if (signal.aborted) return;
  const socket = new WebSocket(address(["ws"], { app: appId }).href.replace(/^http/, "ws"));
  /** @param {string} event @param {object} [data] */
  const send = (event, data) => socket.send(JSON.stringify({ event, data }));
  let silentBeats = 0;
  const heartbeat = setInterval(() => {
    if (++silentBeats > 2) retry();
    else if (socket.readyState === WebSocket.OPEN) send("ping");
  }, HEARTBEAT_MS);

  const close = () => {
    clearInterval(heartbeat);
    signal.removeEventListener("abort", close);
    socket.onclose = socket.onmessage = null;
    socket.close();
  };
  const retry = () => {
    close();
    listener.live(false);
    setTimeout(() => follow(appId, query, listener, signal, failures + 1), Math.min(250 * 2 ** failures, RETRY_MS_MAX));
  };
  signal.addEventListener("abort", close);
  socket.onopen = () => send("auth", { token: adminKey() });
  socket.onclose = retry;
  socket.onmessage = (message) => {
    silentBeats = 0;
    const { event, data } = parse(message.data);
    if (event === "connected") send("subscribe", { ...query, snapshot: false });
    else if (event === "error") retry();
    else if (event.startsWith("model_")) listener.changed(event, data);
    else if (event === "subscribed" || event === "gap") {
      failures = 0;
      listener.live(true);
    }
  };
}
