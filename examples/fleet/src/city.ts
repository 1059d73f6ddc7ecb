// An invented city, so that the map needs no tile server: a grid of streets, in metres.

import type { Vehicle } from "./models.js";

export const BLOCK = 200;
export const WIDTH = 16 * BLOCK;
export const HEIGHT = 12 * BLOCK;
export const KINDS: readonly Vehicle["kind"][] = ["van", "taxi", "bike"];
