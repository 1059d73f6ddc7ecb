// The page's one client.

import { Nexxus } from "nexxus-client";
import type { Models } from "./models.js";

/** Filled in by the bundler. */
declare const NEXXUS_URL: string;

export const nexxus = new Nexxus<Models>({ url: NEXXUS_URL, appId: "chat" });

/** For writes that nobody awaits: the app shows every refusal in one place, from the `rejected` event. */
export const reportedElsewhere = (): void => {};
