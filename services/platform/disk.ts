import { statfsSync } from "node:fs";
import { homeFolder } from "./home";

/** Postgres writes its log in files of 16 MiB, and stops when it cannot make the next. */
const LEAST_FREE_BYTES = 16 * 2 ** 20;

/** A file system that reports no size counts as having room. */
export function freeBytes(folder: string): number {
  const { bavail, bsize, blocks } = statfsSync(folder);
  return blocks === 0 ? Infinity : bavail * bsize;
}

/** Names the home's disk if it is full, which is then the likely cause of whatever else fails. */
export function fullDiskNotice(home = homeFolder()): string | undefined {
  if (freeBytes(home) >= LEAST_FREE_BYTES) return undefined;
  return `The disk that holds ${home} is full. Make room there.`;
}
