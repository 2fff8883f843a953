import { setTimeout as sleep } from "node:timers/promises";
import { lock } from "proper-lockfile";

export type Unlock = () => Promise<void>;

/** A holder that was killed loses its lock after this long. */
export const STALE_LOCK_MS = 5000;

/** Takes a lock between processes, or gives undefined if another holds it. */
export async function tryLock(path: string): Promise<Unlock | undefined> {
  try {
    const options = { realpath: false, stale: STALE_LOCK_MS, update: 1000, onCompromised() {} };
    const release = await lock(path, options);
    // A lock that was lost while the machine slept has nothing left to release.
    return () => release().catch(() => {});
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ELOCKED") return undefined;
    throw error;
  }
}

export async function waitForLock(path: string, onWait: () => void): Promise<Unlock> {
  let unlock = await tryLock(path);
  if (!unlock) onWait();
  while (!unlock) {
    await sleep(250);
    unlock = await tryLock(path);
  }
  return unlock;
}
