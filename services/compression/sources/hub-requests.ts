/** Requests to the hub: their route, their failures, and how long those are waited out. */
import { HubApiError } from "@huggingface/hub";
import { setTimeout as sleep } from "node:timers/promises";
import pRetry from "p-retry";
import type { Dispatcher } from "undici";

/** The hub did not answer. Trying again later may help. */
export class HubUnavailableError extends Error {
  override readonly name: string = "HubUnavailableError";
}

export class HubRateLimitError extends HubUnavailableError {
  override readonly name = "HubRateLimitError";

  constructor(readonly retryAfterSeconds: number) {
    super(
      `The hub's rate limit is reached, and is lifted in ${retryAfterSeconds} s. A token in ` +
        "HF_TOKEN has a higher one.",
    );
  }
}

export interface HubPatience {
  /** How long the hub may be unreachable, or may fail. */
  outageSeconds: number;
  /** How long its rate limits are waited out, in all, for one request. */
  rateLimitSeconds: number;
  /** Hears once of each outage, and of each rate limit. */
  onWait?: (message: string) => void;
  signal?: AbortSignal;
}

/** For a caller whose own client is waiting for an answer. */
export const BRIEF: HubPatience = { outageSeconds: 1, rateLimitSeconds: 10 };
/** The hub counts requests in windows of five minutes. This outlasts two. */
export const TWO_WINDOWS_SECONDS = 620;

const SILENCE_MS = 60_000;
const UNSTATED_WAIT_SECONDS = 5;
const BACKOFF = { forever: true, minTimeout: 250, maxTimeout: 4000, randomize: true };

/** The hub sends `RateLimit: "api";r=0;t=SECONDS`, and a mirror may send Retry-After. */
function secondsUntilLifted(headers: Headers): number {
  const policies = (headers.get("ratelimit") ?? "").split(",");
  const exhausted = policies.find((policy) => /\br=0\b/.test(policy)) ?? policies[0];
  const asked = /\bt=(\d+)/.exec(exhausted)?.[1] ?? headers.get("retry-after") ?? "";
  const seconds = /^\d+$/.test(asked) ? Number(asked) : (Date.parse(asked) - Date.now()) / 1000;
  return Number.isNaN(seconds) ? UNSTATED_WAIT_SECONDS : Math.max(1, Math.ceil(seconds));
}

let dispatcher: Dispatcher | undefined;

/** Throws for any answer but a success. */
export async function askHub(url: string, init: RequestInit): Promise<Response> {
  // The library is large, and most commands never ask the hub.
  const { proxyDispatcher } = await import("./proxy");
  dispatcher ??= proxyDispatcher({ headersTimeout: SILENCE_MS, bodyTimeout: SILENCE_MS });
  const response = await fetch(url, { ...init, dispatcher });
  if (response.ok) return response;
  await response.body?.cancel();
  if (response.status === 429) throw new HubRateLimitError(secondsUntilLifted(response.headers));
  throw new HubApiError(url, response.status, undefined, `HTTP ${response.status}`);
}

/** Repeats `attempt` while it throws a HubUnavailableError, and the patience lasts. */
export function patiently<T>(attempt: () => Promise<T>, patience: HubPatience): Promise<T> {
  const { outageSeconds, onWait, signal } = patience;
  let rateLimitSeconds = patience.rateLimitSeconds;
  let failingSince: number | undefined;

  async function onFailedAttempt(error: Error): Promise<void> {
    signal?.throwIfAborted();
    if (error instanceof HubRateLimitError) {
      rateLimitSeconds -= error.retryAfterSeconds;
      if (rateLimitSeconds < 0) throw error;
      failingSince = undefined;
      onWait?.(`${error.message} Waiting.`);
      return sleep(1000 * error.retryAfterSeconds, undefined, { signal });
    }
    if (!(error instanceof HubUnavailableError)) throw error;
    if (failingSince === undefined) onWait?.(`${error.message} Trying again.`);
    failingSince ??= performance.now();
    if (performance.now() - failingSince >= 1000 * outageSeconds) throw error;
  }
  return pRetry(attempt, { ...BACKOFF, onFailedAttempt });
}
