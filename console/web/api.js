// Requests to the server that the page came from. The admin key stays in this tab, and out of every URL.

import { parse } from "./json.js";

/** @typedef {{type: string, required?: boolean, filterable?: boolean, enum?: unknown[], default?: unknown,
 *   items?: Field, fields?: Record<string, Field>}} Field */
/** @typedef {{fields?: Record<string, Field>, transient?: boolean}} Model */
/** @typedef {{id: string, name?: string, models?: Record<string, Model>, userFields?: object}} App */
/** @typedef {Record<string, unknown> & {id: string, version: number, updatedAt: string}} Doc */
/** @template T @typedef {{items: T[], cursor?: string, total?: number}} Page */

const KEY_ITEM = "nexxus admin key";
const TIMEOUT_MS = 30_000;

/** A refusal by the server, or a failure to reach it. */
export class Refusal extends Error {
  /** @param {{code: string, message: string, field?: string}} error */
  constructor({ code, message, field }) {
    super(message);
    this.code = code;
    this.field = field;
  }
}

export const adminKey = () => sessionStorage.getItem(KEY_ITEM);

/** Keeps the key, or forgets it, and has the page drawn again. @param {string} [key] */
export function setAdminKey(key) {
  if (key) sessionStorage.setItem(KEY_ITEM, key);
  else sessionStorage.removeItem(KEY_ITEM);
  dispatchEvent(new Event("keychange"));
}

/** A route's address. It is relative to the page, so that a proxy may add a prefix.
 * @param {string[]} path @param {Record<string, unknown>} query */
export function address(path, query = {}) {
  const url = new URL(`../${path.map(encodeURIComponent).join("/")}`, location.href);
  for (const [name, value] of Object.entries(query)) if (value) url.searchParams.set(name, String(value));
  return url;
}

/**
 * Calls a route, and gives its answer or throws a `Refusal`.
 * @param {string} method
 * @param {string[]} path
 * @param {{body?: unknown, query?: Record<string, unknown>, appId?: string, key?: string}} options
 * @returns {Promise<any>}
 */
export async function call(method, path, { body, query, appId, key } = {}) {
  /** @type {Record<string, string>} */
  const headers = { authorization: `Bearer ${key ?? adminKey()}`, "content-type": "application/json" };
  if (appId) headers["nxx-app-id"] = appId;
  let response;
  let answer;
  try {
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    response = await fetch(address(path, query), { method, headers, body: JSON.stringify(body), signal });
    answer = parse((await response.text()) || "null");
  } catch {
    const message = response
      ? `The server's answer (${response.status}) cannot be read.`
      : "The server does not answer.";
    throw new Refusal({ code: "network", message });
  }
  if (response.ok) return answer;
  if (response.status === 401 && !key) setAdminKey();
  throw new Refusal(answer?.error ?? { code: "network", message: `The server answered ${response.status}.` });
}

/** Every entry of a list route. @param {string[]} path @returns {Promise<any[]>} */
export async function listAll(path) {
  const items = [];
  for (let cursor; ; ) {
    /** @type {Page<unknown>} */
    const page = await call("GET", path, { query: { cursor, limit: 1000 } });
    items.push(...page.items);
    cursor = page.cursor;
    if (!cursor) return items;
  }
}

/** Runs `task` now, and again `pauseMs` after each run, until `signal` ends it. A hidden tab rests.
 * @param {() => Promise<unknown>} task @param {number} pauseMs @param {AbortSignal} signal */
export async function repeat(task, pauseMs, signal) {
  while (!signal.aborted) {
    if (!document.hidden) await task();
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
  }
}
