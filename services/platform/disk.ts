import { statfsSync } from "node:fs";
import { formatBytes } from "../compression/quantities";
import { homeFolder } from "./home";

/** Postgres writes its log in files of 16 MiB, and stops when it cannot make the next. */
const LEAST_FREE_BYTES = 16 * 2 ** 20;

/** Names the home's disk if it is full, which is then the likely cause of whatever else fails. */
export function fullDiskNotice(home = homeFolder()): string | undefined {
  const { bavail, bsize, blocks } = statfsSync(home);
  if (blocks === 0 || bavail * bsize >= LEAST_FREE_BYTES) return undefined;
  return `The disk that holds ${home} is full. Make room there.`;
}

/** Says so if a job's files may not fit beside a worker's others, before hours of work find it out. */
export function shortDiskNotice(bytes: number, folder: string): string | undefined {
  const { bavail, bsize, blocks } = statfsSync(folder);
  if (blocks === 0 || bavail * bsize >= bytes) return undefined;
  return `The job's files take about ${formatBytes(bytes)}, and the worker's disk has ${formatBytes(bavail * bsize)} free. Make room in its ESPALIER_HOME.`;
}
