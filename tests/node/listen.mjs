// Prints each event of an SSE stream as a JSON line, as the `eventsource` package understands it.
// usage: node listen.mjs URL
import { EventSource } from "eventsource";

/** @type {string[]} */
const names = [
  "connected",
  "subscribed",
  "snapshot",
  "model_created",
  "model_entered",
  "model_updated",
  "model_left",
  "model_deleted",
  "failure",
  "closed",
];

const source = new EventSource(process.argv[2]);
for (const name of names) {
  source.addEventListener(name, (/** @type {MessageEvent<string>} */ event) => {
    console.log(JSON.stringify({ name, frame: JSON.parse(event.data) }));
  });
}
// The client would reconnect by itself, which would hide a stream that broke.
source.addEventListener("error", () => source.close());
