import { MutationCache, QueryCache, QueryClient } from "@tanstack/react-query";
import { ApiError, isRefusal } from "../../api";

const RETRY_MS = 2000;

export function isUnauthorized(error: unknown): boolean {
  return error instanceof ApiError && error.problem.status === 401;
}

export function newQueryClient(onUnauthorized: () => void): QueryClient {
  const onError = (error: Error): void => {
    if (isUnauthorized(error)) onUnauthorized();
  };
  // A gateway on this machine answers while the browser believes itself offline.
  const networkMode = "always";
  return new QueryClient({
    queryCache: new QueryCache({ onError }),
    mutationCache: new MutationCache({ onError }),
    defaultOptions: {
      queries: { networkMode, retry: (_count, error) => !isRefusal(error), retryDelay: RETRY_MS },
      mutations: { networkMode },
    },
  });
}
