/** Folders for files that matter only while their process lives. */
import { randomUUID } from "node:crypto";
import { mkdir, readdir, rm, stat, utimes } from "node:fs/promises";
import { join } from "node:path";
import { repeat } from "./repeat";

const TOUCH_MS = 60_000;
const ABANDONED_MS = 10 * TOUCH_MS;

export function scratchFolder(home: string): string {
  return join(home, "scratch");
}

async function removeAbandoned(root: string): Promise<void> {
  for (const name of await readdir(root)) {
    const { mtimeMs } = await stat(join(root, name));
    if (Date.now() - mtimeMs > ABANDONED_MS) await rm(join(root, name), { recursive: true });
  }
}

/** This process's folder. Until the signal aborts, it also clears those of killed processes. */
export function keepScratch(home: string, signal: AbortSignal): string {
  const own = join(scratchFolder(home), randomUUID());
  repeat(TOUCH_MS, signal, async () => {
    await mkdir(own, { recursive: true });
    await utimes(own, new Date(), new Date());
    await removeAbandoned(scratchFolder(home));
  });
  return own;
}
