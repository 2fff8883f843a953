import { Redis } from "ioredis";
import type { Logger } from "./logging";

/** A connection that comes back by itself. Commands wait while Redis is away. */
export function connectRedis(url: string, log: Logger): Redis {
  const redis = new Redis(url, {
    maxRetriesPerRequest: null,
    retryStrategy: (attempt) => Math.min(100 * attempt, 1000),
  });
  redis.on("error", (error: Error) => log.warn({ cause: error.message }, "Redis is unreachable"));
  return redis;
}
