// Turns the controls and the chosen area into a filter. The server sends only what passes it.

import { type Filter, Nexxus, type View, type ViewState } from "nexxus-client";
import { KINDS } from "./city.js";
import { CityMap } from "./map.js";
import type { Models, Vehicle } from "./models.js";

/** Filled in by the bundler. */
declare const NEXXUS_URL: string;

const nexxus = new Nexxus<Models>({ url: NEXXUS_URL, appId: "fleet" });
const find = <E extends Element = HTMLElement>(selector: string) => document.querySelector(selector) as E;
const form = find<HTMLFormElement>("form");
const map = new CityMap(find<SVGSVGElement>("svg"), follow);
let views: View<Vehicle>[] = [];

/** Replaces the subscriptions with ones for the current choices. */
function follow(): void {
  const choices = new FormData(form);
  const { left, top, right, bottom } = map.area;
  const filter: Filter<Vehicle> = {
    kind: { in: KINDS.filter((kind) => choices.has(kind)) },
    battery: { lte: Number(choices.get("battery")) },
    x: { gte: left, lte: right },
    y: { gte: top, lte: bottom },
  };
  const lines = Object.entries(filter).map(
    ([key, value]) => `${key}: ${JSON.stringify(value).replace(/"(\w+)":/g, "$1:")}`,
  );
  find("#filter").textContent = lines.join("\n");

  for (const view of views) view.close();
  views = [
    nexxus.subscribe({ model: "vehicle", filter }, showVehicles),
    nexxus.subscribe({ model: "vehicle", filter, sort: ["battery"], limit: 5 }, showEmptiest),
  ];
}

function showVehicles({ items, status, error }: ViewState<Vehicle>): void {
  if (status === "loading") return; // The last picture is better than a blank one.
  map.show(items);
  find("#count").textContent = String(items.length);
  find("#status").textContent = error?.message ?? status;
  find("#status").className = status;
}

function showEmptiest({ items, status }: ViewState<Vehicle>): void {
  if (status === "loading") return;
  const rows = items.map(({ id, kind, battery }) => {
    const row = Object.assign(document.createElement("li"), { className: kind });
    row.append(id, Object.assign(document.createElement("b"), { textContent: `${battery}%` }));
    return row;
  });
  find("#emptiest").replaceChildren(...rows);
}

form.onchange = follow;
follow();
