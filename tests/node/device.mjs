// Connects with the `mqtt` package, takes some steps, and prints each packet that it receives as a JSON line.
// usage: node device.mjs URL OPTIONS STEPS
//
// A step is ["subscribe", topic], ["unsubscribe", topic] or ["publish", topic, payload, qos]. A publish is not waited for.
import mqtt from "mqtt";

const [url, options, steps] = process.argv.slice(2);
const client = mqtt.connect(url, { reconnectPeriod: 0, connectTimeout: 120_000, ...JSON.parse(options) });

client.on("packetreceive", (/** @type {import("mqtt").Packet} */ packet) => {
  const payload = packet.cmd === "publish" ? JSON.parse(packet.payload.toString()) : undefined;
  console.log(JSON.stringify({ ...packet, payload }));
});
// A refusal shows in its packet.
client.on("error", () => {});
client.on("close", () => console.log(JSON.stringify({ cmd: "closed" })));
client.on("connect", async () => {
  for (const [step, topic, payload, qos] of JSON.parse(steps)) {
    if (step === "subscribe") await client.subscribeAsync(topic, { qos: 1 }).catch(() => {});
    if (step === "unsubscribe") await client.unsubscribeAsync(topic);
    if (step === "publish") client.publish(topic, payload, { qos }, () => {});
  }
});
