import { notifyManager, useQueryClient } from "@tanstack/react-query";
import { useCallback, useSyncExternalStore } from "react";
import { isRefusal } from "../../api";

/** What keeps the page's data from being renewed, while anything does. */
export function useOutage(): Error | undefined {
  const cache = useQueryClient().getQueryCache();
  // Batched, since the cache also changes while other components are being drawn.
  const subscribe = useCallback(
    (listener: () => void) => cache.subscribe(notifyManager.batchCalls(listener)),
    [cache],
  );
  return useSyncExternalStore(subscribe, () =>
    cache
      .findAll({ type: "active", fetchStatus: "fetching" })
      .flatMap(({ state }) => state.fetchFailureReason ?? [])
      .find((error) => !isRefusal(error)),
  );
}
