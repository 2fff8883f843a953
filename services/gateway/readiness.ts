import pTimeout from "p-timeout";
import { fullDiskNotice } from "../platform/disk";
import type { Platform } from "../platform/platform";

const STORE_PATIENCE_MS = 1500;

export function isStoreReachable({ store }: Platform): Promise<boolean> {
  return pTimeout(store.check(), STORE_PATIENCE_MS).then(
    () => true,
    () => false,
  );
}

/** Names a full disk or a full Redis, which would otherwise look like a lack of workers. */
export async function whyStalled({ settings, workers }: Platform): Promise<string | undefined> {
  // Without S3, the workers' files are in the gateway's home.
  const fullDisk = settings.S3_BUCKET ? undefined : fullDiskNotice();
  if (fullDisk || (await workers.recent()).length > 0) return fullDisk;
  const refusal = await workers.refusal();
  return refusal && `Redis takes no writes, so no worker can get the job: ${refusal}`;
}

/** Gives undefined if a job would run. */
export async function whyNotReady(platform: Platform): Promise<string | undefined> {
  try {
    await platform.database.$queryRaw`SELECT 1`;
  } catch {
    return "Postgres is unreachable.";
  }
  if (!platform.isQueueReachable()) return "Redis is unreachable.";
  if (!(await isStoreReachable(platform))) return "The store is unreachable.";
  if ((await platform.workers.list()).length > 0) return undefined;
  return (await whyStalled(platform)) ?? "No worker is running.";
}
