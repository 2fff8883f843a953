import { LRUCache } from "lru-cache";
import { join } from "node:path";
import pLimit from "p-limit";
import { Piscina } from "piscina";
import { type Outcome, valueOf } from "./outcome";
import type { Tasks, ThreadSettings } from "./thread";

/** There are more threads than cores, so that a small request never waits for a large one to end. */
const THREADS_PER_PROJECT = 6;
const MAX_THREADS = 16;
const IDLE_MS = 300_000;

type ResultOf<Name extends keyof Tasks> = Awaited<ReturnType<Tasks[Name]>>;

/** Runs a task for one request. The task stops when that request's client leaves. */
export type RunTask = <Name extends keyof Tasks>(
  name: Name,
  input: Parameters<Tasks[Name]>[0],
) => Promise<ResultOf<Name>>;

/** Parses and plans in threads, since the time that this takes depends on a user's input. */
export class Planner {
  private readonly pool: Piscina;
  private readonly limits = new LRUCache<string, pLimit.Limit>({
    max: 1000,
    memoMethod: () => pLimit(THREADS_PER_PROJECT),
  });

  constructor(workerData: ThreadSettings, onError: (error: Error) => void) {
    this.pool = new Piscina({
      filename: join(__dirname, "thread.js"),
      workerData,
      minThreads: 1,
      maxThreads: MAX_THREADS,
      idleTimeout: IDLE_MS,
      // An idle thread's sockets and timers need its event loop.
      atomics: "disabled",
    });
    this.pool.on("error", onError);
  }

  for(project: string, signal: AbortSignal): RunTask {
    return async <Name extends keyof Tasks>(
      name: Name,
      input: unknown,
    ): Promise<ResultOf<Name>> => {
      const run = (): Promise<unknown> => this.pool.run({ name, input }, { signal });
      const outcome = await this.limits
        .memo(project)(run)
        .catch((error: unknown) => {
          signal.throwIfAborted();
          throw error;
        });
      return valueOf(outcome as Outcome<ResultOf<Name>>);
    };
  }

  close(): Promise<void> {
    return this.pool.destroy();
  }
}
