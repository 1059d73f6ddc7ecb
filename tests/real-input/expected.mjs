// Prints what Nexxus should hold after importing two files of vega-datasets, using none of its code.

import { readFileSync } from "node:fs";
import { csvParse } from "d3-dsv";

/** @param {string} name */
const read = (name) => readFileSync(new URL(`node_modules/vega-datasets/data/${name}`, import.meta.url), "utf8");

/** @type {{date: string, delay: number, origin: string}[]} */
const flights = JSON.parse(read("flights-20k.json"));
const lateFromSfo = flights
  .filter(({ origin, delay }) => origin === "SFO" && delay > 30)
  .map((flight) => ({ ...flight, date: new Date(`${flight.date} UTC`).toISOString() }));
const airports = csvParse(read("airports.csv"), (row) => ({
  ...row,
  latitude: Number(row.latitude),
  longitude: Number(row.longitude),
}));
console.log(JSON.stringify({ flights: flights.length, lateFromSfo, airports }));
