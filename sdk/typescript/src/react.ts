// React hooks. They subscribe only from effects, so strict mode and server rendering leak nothing.

import { useCallback, useMemo, useSyncExternalStore } from "react";
import type { Nexxus } from "./client.js";
import { canonical, plain } from "./json.js";
import type { ModelName, Query, User } from "./types.js";
import type { ViewState } from "./view.js";

const LOADING: ViewState<never> = { items: [], status: "loading", pending: new Set() };

/**
 * The live result of a query. The query may be written in place: it is compared by value.
 * With `null` nothing is subscribed to, and the state stays `loading`.
 */
export function useLiveQuery<M, K extends ModelName<M>>(client: Nexxus<M>, query: Query<M, K> | null): ViewState<M[K]> {
  const key = query && canonical(plain(query));
  const [subscribe, read] = useMemo(() => {
    let state: ViewState<M[K]> = LOADING;
    const start = (changed: () => void) => {
      if (!key) return () => {};
      const view = client.subscribe<K>(JSON.parse(key), (next) => {
        state = next;
        changed();
      });
      state = view.state;
      return view.close;
    };
    return [start, () => state] as const;
  }, [client, key]);
  return useSyncExternalStore(subscribe, read, () => LOADING);
}

/** The signed-in user. Await `client.ready` before the first render, or it starts as `undefined`. */
export function useUser<M>(client: Nexxus<M>): User | undefined {
  const subscribe = useCallback((changed: () => void) => client.on("user", changed), [client]);
  return useSyncExternalStore(
    subscribe,
    () => client.user,
    () => undefined,
  );
}
