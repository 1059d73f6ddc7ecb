// One HTTP request, with every kind of failure turned into a `NexxusError`.

import { type ErrorBody, failure, NexxusError } from "./errors.js";
import { encode } from "./json.js";

/** A server and one of its apps. */
export interface Address {
  /** Without a final slash. */
  url: string;
  appId: string;
}

// Well above the 10 s for which the server may hold a write. Large bodies get more, for slow links.
const TIMEOUT_MS = 20_000;
const SLOW_BYTES_PER_MS = 10;

/** Sends `body` as JSON and gives the parsed answer. */
export async function send<T>(to: Address, method: string, path: string, body?: unknown, token?: string): Promise<T> {
  const text = body === undefined ? undefined : encode(body);
  const headers: Record<string, string> = { "nxx-app-id": to.appId };
  if (text) headers["content-type"] = "application/json";
  if (token) headers.authorization = `Bearer ${token}`;

  let response: Response;
  let answer: string;
  // The deadline is for the start of the answer, and restarts generously for a long body.
  const timeout = new AbortController();
  let timer = setTimeout(() => timeout.abort(), TIMEOUT_MS + (text?.length ?? 0) / SLOW_BYTES_PER_MS);
  try {
    response = await fetch(to.url + path, { method, headers, body: text, signal: timeout.signal });
    clearTimeout(timer);
    const bytes = Number(response.headers.get("content-length")) || 1e6;
    timer = setTimeout(() => timeout.abort(), TIMEOUT_MS + bytes / SLOW_BYTES_PER_MS);
    answer = await response.text();
  } catch (cause) {
    throw Object.assign(failure("network", `cannot reach ${to.url}`), { cause });
  } finally {
    clearTimeout(timer);
  }

  const { status } = response;
  if (status === 204) return undefined as T;
  let error: ErrorBody | undefined;
  try {
    const parsed = JSON.parse(answer);
    if (response.ok) return parsed;
    error = parsed.error;
  } catch {
    // Not JSON: handled below.
  }
  // A proxy's or captive portal's page says nothing about the request, so it must not refuse a write for good.
  if (!error?.code) {
    error = {
      code: status === 413 ? "too_large" : "unavailable",
      message: `${to.url} answered ${status}, not as Nexxus`,
    };
  }
  throw new NexxusError(error, status, Number(response.headers.get("retry-after")) * 1000 || undefined);
}
