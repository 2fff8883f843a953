import { join } from "node:path";
import { Artifacts } from "./artifacts";
import { Cache } from "./cache";
import { openDatabase, type Database } from "./database";
import { Jobs } from "./jobs";
import type { Logger } from "./logging";
import { Notifier } from "./notifier";
import { StepQueue } from "./queue";
import { connectRedis } from "./redis";
import { openHome, refuseUnsupportedSettings, requiredSetting } from "./settings";
import type { BlobStore } from "./store/blob-store";
import { FolderStore } from "./store/folder-store";
import { WorkerRegistry } from "./worker-registry";

/** What a gateway and a worker stand on. */
export interface Platform {
  log: Logger;
  database: Database;
  store: BlobStore;
  /** For files that matter only while their process lives. */
  scratch: string;
  artifacts: Artifacts;
  cache: Cache;
  jobs: Jobs;
  notifier: Notifier;
  queue: StepQueue;
  workers: WorkerRegistry;
  isQueueReachable(): boolean;
  close(): Promise<void>;
}

export function scratchFolder(home: string): string {
  return join(home, "scratch");
}

/** Connects to the servers that the environment names, and brings the database up to date. */
export async function openPlatform(log: Logger): Promise<Platform> {
  refuseUnsupportedSettings();
  const redisUrl = requiredSetting("REDIS_URL");
  const database = await openDatabase(requiredSetting("DATABASE_URL"));
  const [redis, subscriber] = [connectRedis(redisUrl, log), connectRedis(redisUrl, log)];
  const home = openHome();
  const scratch = scratchFolder(home);
  const store = new FolderStore(join(home, "store"), scratch);
  const notifier = new Notifier(redis, subscriber);
  return {
    log,
    database,
    store,
    scratch,
    artifacts: new Artifacts(database, store),
    cache: new Cache(database),
    jobs: new Jobs(database, notifier),
    notifier,
    queue: new StepQueue(redis, log),
    workers: new WorkerRegistry(redis),
    isQueueReachable: () => redis.status === "ready",
    async close() {
      redis.disconnect();
      subscriber.disconnect();
      await database.$disconnect();
    },
  };
}
