// The list of apps.

import { listAll } from "../api.js";
import { box, code, empty, h, href, p, span } from "../dom.js";

const MODELS_SHOWN = 8;

/** @param {import("../api.js").App} app */
function card({ id, name, models }) {
  const names = Object.keys(models ?? {});
  const tags = names.slice(0, MODELS_SHOWN).map((model) => span("tag", model));
  const rest = names.length > MODELS_SHOWN && `and ${names.length - MODELS_SHOWN} more`;
  const summary = box("tags", ...tags, rest, !names.length && "No models");
  return h("a", { className: "card", href: href("app", id, "data") }, h("h2", {}, name || id), code(id), summary);
}

export async function appsScreen() {
  const apps = await listAll(["admin", "app"]);
  const create = h("a", { className: "button primary", href: href("new-app") }, "New app");
  const about = "An app has its own models, users and keys.";
  if (apps.length) return [box("toolbar", p(about), create), box("cards", ...apps.map(card))];
  return [empty("No apps yet", p(about, " Define one here, or run ", code("nexxus app apply FILE"), "."), create)];
}
