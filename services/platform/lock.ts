/** Locks that the kernel holds. A suspended process keeps its locks, and a killed one loses them. */
import { closeSync, openSync } from "node:fs";
import { poll } from "./retry";

export type Unlock = () => void;

async function lockFile(path: string, shared: boolean): Promise<Unlock | undefined> {
  // The addon is loaded late, since a client of another machine takes no lock.
  const { tryLock: lock } = await import("fs-native-extensions");
  const descriptor = openSync(path, shared ? "r" : "a", 0o666);
  let isOpen = true;
  function close(): void {
    if (isOpen) closeSync(descriptor);
    isOpen = false;
  }
  let isTaken = false;
  try {
    isTaken = lock(descriptor, { shared });
  } finally {
    if (!isTaken) close();
  }
  return isTaken ? close : undefined;
}

/** Makes the file if need be, and never changes it. Gives undefined if another holds the lock. */
export function tryLock(path: string): Promise<Unlock | undefined> {
  return lockFile(path, false);
}

export async function waitForLock(path: string, onWait: () => void): Promise<Unlock> {
  const unlock = await tryLock(path);
  if (unlock) return unlock;
  onWait();
  return poll(() => tryLock(path));
}

/** Whether a live process holds the lock. Throws if there is no such file. */
export async function isLocked(path: string): Promise<boolean> {
  const unlock = await lockFile(path, true);
  unlock?.();
  return !unlock;
}
