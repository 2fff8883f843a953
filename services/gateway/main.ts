import { createLogger } from "../platform/logging";
import { openPlatform, type Platform } from "../platform/platform";
import { adminToken } from "../platform/settings";
import { buildApp } from "./app";

const RECONCILE_MS = 2000;
const RECONCILED_JOBS = 1000;

/** Postgres is the record. Whatever it holds unfinished goes on the queue, should Redis have lost it. */
async function requeueUnfinished(platform: Platform): Promise<void> {
  if (!platform.isQueueReachable()) return;
  const jobs = await platform.jobs.unfinished(RECONCILED_JOBS);
  await platform.queue.add(jobs.map(({ id, nextStep }) => ({ id, step: nextStep })));
}

/** Gives the function that stops it. */
export async function startGateway(host: string, port: number): Promise<() => Promise<void>> {
  const platform = await openPlatform(createLogger("gateway"));
  const app = await buildApp(platform, adminToken());
  await app.listen({ host, port });

  const timer = setInterval(() => {
    requeueUnfinished(platform).catch((error: unknown) => {
      platform.log.warn({ err: error }, "Could not check the queue against the database");
    });
  }, RECONCILE_MS);

  return async () => {
    clearInterval(timer);
    await app.close();
    await platform.close();
  };
}
