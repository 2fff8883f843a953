import { setTimeout as sleep } from "node:timers/promises";

/** Runs a chore now, and again a period after each run has ended, until the signal aborts. */
export function repeat(
  periodMs: number,
  signal: AbortSignal,
  chore: () => Promise<unknown>,
  onError: (error: unknown) => void = () => {},
): void {
  void (async () => {
    while (!signal.aborted) {
      await chore().catch(onError);
      await sleep(periodMs, undefined, { signal }).catch(() => {});
    }
  })();
}
