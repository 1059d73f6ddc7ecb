// The last known contents of recent views, so that a reload shows them at once and can resume.
//
// Invariant: the cache holds only what the stored session's device has read. Saving and clearing
// share a lock, so a tab that has not yet heard of a sign-out cannot put its rows back.

import type { Store } from "./store.js";
import type { Doc } from "./types.js";

/** What is kept of a view. */
export interface Cached {
  items: Doc[];
  generation?: string;
}

const VIEWS_MAX = 50;
const OBJECTS_MAX = 10_000;

const prefixOf = (device?: string) => `view ${device ?? ""} `;

/** What `device` last saw of the query `key`. A cache that fails is an empty cache. */
export const loadView = (store: Store, device: string | undefined, key: string): Promise<Cached | undefined> =>
  store.get<Cached>(prefixOf(device) + key).catch(() => undefined);

/** Keeps the views that `choose` picks from the index, which lists them from the newest down. */
function rewrite(store: Store, choose: (index: string[], prefix: string) => Promise<string[]>): Promise<void> {
  return store.lock("cache", async () => {
    const session = await store.get<{ device: { id: string } }>("session");
    const index = (await store.get<string[]>("views")) ?? [];
    const kept = await choose(index, prefixOf(session?.device.id));
    await Promise.all(index.filter((key) => !kept.includes(key)).map((key) => store.set(key, undefined)));
    await store.set("views", kept);
  });
}

/** Saves a view, or forgets it if `view` is absent or too large. */
export const saveView = (store: Store, device: string | undefined, key: string, view?: Cached): Promise<void> =>
  rewrite(store, async (index, prefix) => {
    const name = prefixOf(device) + key;
    const others = index.filter((other) => other !== name);
    if (!view || view.items.length > OBJECTS_MAX || !name.startsWith(prefix)) return others;
    // Indexed first, so that a tab that dies here leaves nothing that a sign-out would miss.
    if (others.length === index.length) await store.set("views", [name, ...index]);
    await store.set(name, view);
    return [name, ...others].slice(0, VIEWS_MAX);
  }).catch(() => {});

/** Deletes the views of earlier sessions, or all of them. */
export const clearViews = (store: Store, all = false): Promise<void> =>
  rewrite(store, async (index, prefix) => index.filter((key) => !all && key.startsWith(prefix)));
