import { Redis } from "ioredis";
import pTimeout from "p-timeout";
import type { Logger } from "./logging";
import { SettingError } from "./settings";

/** A connection that comes back by itself. Commands wait while Redis is away. */
export function connectRedis(url: string, log: Logger): Redis {
  const redis = new Redis(url, {
    maxRetriesPerRequest: null,
    retryStrategy: (attempt) => Math.min(100 * attempt, 1000),
    // After a failover, the same name leads to the new primary.
    reconnectOnError: ({ message }) => message.startsWith("READONLY"),
  });
  let isAway = false;
  redis.on("ready", () => (isAway = false));
  redis.on("error", (error: Error) => {
    if (!isAway) log.warn({ cause: error.message }, "Redis is unreachable");
    isAway = true;
  });
  return redis;
}

const PATIENCE_MS = 2000;

/** Sends a command that may be lost. Gives undefined if Redis is away, slow or refuses. */
export async function bestEffort<T>(redis: Redis, send: () => Promise<T>): Promise<T | undefined> {
  if (redis.status !== "ready") return undefined;
  return pTimeout(send(), PATIENCE_MS).catch(() => undefined);
}

/** Refuses a wrong password, a cluster and a sentinel. A server that is away may come up later. */
export async function requireSingleServer(url: string): Promise<void> {
  const redis = new Redis(url, { retryStrategy: () => null, enableReadyCheck: false });
  redis.on("error", () => {});
  const info = await pTimeout(redis.info(), PATIENCE_MS)
    .catch(({ message }: Error) => {
      if (!/^(WRONGPASS|NOAUTH)/.test(message)) return "";
      throw new SettingError(`Redis refused the login (${message}). Check REDIS_URL.`);
    })
    .finally(() => redis.disconnect());
  const isSentinel = /^(redis|server)_mode:sentinel/m.test(info);
  if (!isSentinel && !/^(cluster_enabled:1|(redis|server)_mode:cluster)/m.test(info)) return;
  throw new SettingError(
    `REDIS_URL names a Redis ${isSentinel ? "Sentinel" : "Cluster"}, which Espalier does not ` +
      "support. Give the address of one server, or of a primary with cluster mode off.",
  );
}
