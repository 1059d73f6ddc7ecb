// Drives a fleet around the city, and reports each position once a second with a server's key.

import { setTimeout as sleep } from "node:timers/promises";
import { Nexxus } from "nexxus-client";
import { BLOCK, HEIGHT, KINDS, WIDTH } from "./city.js";
import type { Models, Vehicle } from "./models.js";

const VEHICLES = 150;
const TICK_MS = 1000;
/** Each divides a block, so that vehicles land exactly on the crossings. */
const METRES_PER_TICK = { van: 40, taxi: 50, bike: 20 };
const DIRECTIONS = [
  { dx: 1, dy: 0 },
  { dx: -1, dy: 0 },
  { dx: 0, dy: 1 },
  { dx: 0, dy: -1 },
];

type Driver = Pick<Vehicle, "id" | "kind" | "x" | "y" | "battery"> & { dx: number; dy: number };

const below = (limit: number) => Math.floor(Math.random() * limit);

function drive(driver: Driver): void {
  const { x, y, kind } = driver;
  const step = METRES_PER_TICK[kind];
  if (x % BLOCK === 0 && y % BLOCK === 0) {
    const open = DIRECTIONS.filter(({ dx, dy }) => {
      const turnsBack = dx === -driver.dx && dy === -driver.dy;
      return !turnsBack && x + dx >= 0 && x + dx <= WIDTH && y + dy >= 0 && y + dy <= HEIGHT;
    });
    Object.assign(driver, open[below(open.length)]);
  }
  driver.x += driver.dx * step;
  driver.y += driver.dy * step;
  if (below(5) === 0) driver.battery = driver.battery > 1 ? driver.battery - 1 : 100;
}

const drivers = Array.from({ length: VEHICLES }, (_, index): Driver => {
  const kind = KINDS[index % KINDS.length] ?? "van";
  const [x, y] = [below(WIDTH / BLOCK + 1) * BLOCK, below(HEIGHT / BLOCK + 1) * BLOCK];
  const driver = { id: `${kind}-${101 + index}`, kind, x, y, battery: 5 + below(96), dx: 0, dy: 0 };
  for (let ticks = below(10); ticks > 0; ticks--) drive(driver);
  return driver;
});

const { NEXXUS_URL = "http://127.0.0.1:8080", NEXXUS_KEY } = process.env;
const nexxus = new Nexxus<Models>({ url: NEXXUS_URL, appId: "fleet", token: NEXXUS_KEY });
for (;;) {
  drivers.forEach(drive);
  // The SDK sends these in batches. Waiting for them means that a slow server is never buried.
  const reports = drivers.map(({ id, kind, x, y, battery }) => nexxus.put("vehicle", id, { kind, x, y, battery }));
  await Promise.all([...reports, sleep(TICK_MS)]);
}
