/**
 * Folders for files that matter only while their process lives. The process holds a lock in its
 * folder, so others can tell when it has been killed, and remove the folder.
 */
import { randomUUID } from "node:crypto";
import { mkdir, mkdtemp, readdir, readFile, rename, rm, stat, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { isLocked, tryLock } from "./lock";

/** In a home, each process's folder is named by a UUID. Any other entry is the user's, and stays. */
export const SCRATCH_NAME = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;
const TEMPORARY_PREFIX = "espalier-";
const TEMPORARY_NAME = new RegExp(`^${TEMPORARY_PREFIX}\\w{6}$`);
const LOCK = "espalier.lock";
/** A folder in a home has no lock while it is being made, or if an earlier release made it. */
const UNLOCKED_GRACE_MS = 600_000;

export interface Scratch {
  path: string;
  remove(): Promise<void>;
}

async function hold(path: string): Promise<Scratch> {
  // The lock gets its name only once it is held, so that the folder never looks abandoned.
  const draft = join(path, `${LOCK}.draft`);
  const unlock = await tryLock(draft);
  await rename(draft, join(path, LOCK));
  return { path, remove: () => rm(path, { recursive: true, force: true }).finally(unlock) };
}

async function foldersIn(root: string, pattern: RegExp): Promise<string[]> {
  const entries = await readdir(root, { withFileTypes: true }).catch(() => []);
  return entries
    .filter((entry) => entry.isDirectory() && pattern.test(entry.name))
    .map(({ name }) => join(root, name));
}

const scratchRoot = (home: string): string => join(home, "scratch");

/** Gives undefined for a folder that has no lock, or that is another user's. */
function isInUse(folder: string): Promise<boolean | undefined> {
  return isLocked(join(folder, LOCK)).catch(() => undefined);
}

/** Another process may be removing the same folder, and the next look finds whatever is left. */
function discard(folder: string): Promise<void> {
  return rm(folder, { recursive: true, force: true }).catch(() => {});
}

async function removeAbandonedTemporary(root: string): Promise<void> {
  for (const folder of await foldersIn(root, TEMPORARY_NAME)) {
    if ((await isInUse(folder)) === false) await discard(folder);
  }
}

/** Removes what killed processes left in the home, and in the system's temporary folder. */
export async function removeAbandoned(home: string): Promise<void> {
  for (const folder of await foldersIn(scratchRoot(home), SCRATCH_NAME)) {
    const changedAt = (await stat(folder).catch(() => undefined))?.mtimeMs ?? 0;
    const isRecent = Date.now() - changedAt < UNLOCKED_GRACE_MS;
    if (!((await isInUse(folder)) ?? isRecent)) await discard(folder);
  }
  await removeAbandonedTemporary(tmpdir());
}

/** A folder on the home's disk. */
export async function openScratch(home: string): Promise<Scratch> {
  await removeAbandoned(home);
  const path = join(scratchRoot(home), randomUUID());
  await mkdir(path, { recursive: true, mode: 0o700 });
  return hold(path);
}

/** A folder with a short path, outside any home. */
export async function openTemporary(root = tmpdir()): Promise<Scratch> {
  await removeAbandonedTemporary(root);
  return hold(await mkdtemp(join(root, TEMPORARY_PREFIX)));
}

/** Leaves a fact for the home's other processes, which they read only while this one lives. */
export async function publishRecord(scratch: string, name: string, text: string): Promise<void> {
  const path = join(scratch, name);
  await writeFile(`${path}.draft`, text, { mode: 0o600 });
  await rename(`${path}.draft`, path);
}

/** What the home's live processes have published under this name. */
export async function liveRecords(home: string, name: string): Promise<string[]> {
  const records: string[] = [];
  for (const folder of await foldersIn(scratchRoot(home), SCRATCH_NAME)) {
    const text = await readFile(join(folder, name), "utf8").catch(() => undefined);
    if (text !== undefined && (await isInUse(folder))) records.push(text);
  }
  return records;
}
