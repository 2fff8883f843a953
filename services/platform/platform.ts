import { LRUCache } from "lru-cache";
import pTimeout from "p-timeout";
import { Artifacts } from "./artifacts";
import { Cache } from "./cache";
import { type Database, openDatabase } from "./database/connection";
import { Deletion } from "./deletion";
import { Holds } from "./holds";
import { openHome } from "./home";
import { HubTokens } from "./hub-tokens";
import { Jobs } from "./jobs";
import { Keys } from "./keys";
import { Leases } from "./leases";
import type { Logger } from "./logging";
import { Notifier } from "./notifier";
import { WorkQueues } from "./queue";
import { Places } from "./queue-order";
import { connectRedis, requireSingleServer } from "./redis";
import { repeat } from "./repeat";
import { SavedStates } from "./saved-states";
import { openScratch, removeAbandoned } from "./scratch";
import { allSettings, SettingError, type Settings } from "./settings";
import type { BlobStore } from "./store/blob-store";
import { StoreUnavailableError } from "./store/errors";
import { openStore } from "./store/open-store";
import { WorkerCalls } from "./worker-calls";
import { WorkerRegistry } from "./worker-registry";

const STORE_PATIENCE_MS = 3000;
const CLEANING_MS = 10_000;

/** All that belongs to one project. Nothing of another can be reached through it. */
export interface Project {
  name: string;
  artifacts: Artifacts;
  cache: Cache;
  jobs: Jobs;
  deletion: Deletion;
  hubTokens: HubTokens;
}

/** The servers and stores that a gateway and a worker use. */
export interface Platform {
  log: Logger;
  settings: Settings;
  database: Database;
  store: BlobStore;
  /** A folder for files that matter only while this process lives. */
  scratch: string;
  project(name: string): Project;
  holds: Holds;
  keys: Keys;
  leases: Leases;
  places: Places;
  states: SavedStates;
  notifier: Notifier;
  queues: WorkQueues;
  calls: WorkerCalls;
  workers: WorkerRegistry;
  /** Aborts when the platform closes. */
  closed: AbortSignal;
  isQueueReachable(): boolean;
  close(): Promise<void>;
}

/** Refuses a wrong key or bucket. A store that is away or silent may come up later. */
async function checkSettingsOf(store: BlobStore, log: Logger): Promise<void> {
  const checked = store.check().catch((error: unknown) => {
    if (!(error instanceof StoreUnavailableError)) throw error;
    log.warn(error.message);
  });
  await pTimeout(checked, STORE_PATIENCE_MS, () => {});
}

/** Connects to the servers that the environment names, and brings the database up to date. */
export async function openPlatform(log: Logger): Promise<Platform> {
  const settings = allSettings();
  const { REDIS_URL: redisUrl, DATABASE_URL: databaseUrl } = settings;
  if (!redisUrl || !databaseUrl) {
    const name = redisUrl ? "DATABASE_URL" : "REDIS_URL";
    throw new SettingError(`Set ${name}, or start \`espalier up\`, which runs the servers itself.`);
  }
  const home = openHome();
  // The database comes first, so that no bucket is made beside another program's database.
  const database = await openDatabase(databaseUrl);
  await requireSingleServer(redisUrl);
  const closing = new AbortController();
  const scratch = await openScratch(home);
  repeat(CLEANING_MS, closing.signal, () => removeAbandoned(home));
  const store = openStore(home, scratch.path, settings);
  await checkSettingsOf(store, log);

  const [redis, subscriber] = [connectRedis(redisUrl, log), connectRedis(redisUrl, log)];
  const notifier = new Notifier(redis, subscriber);
  const workers = new WorkerRegistry(redis);
  const holds = new Holds(database, store);
  // Each project has one object, so that a project's requests can share their queries.
  const projects = new LRUCache<string, Project>({
    max: 1000,
    memoMethod: (name) => ({
      name,
      artifacts: new Artifacts(database, store, name),
      cache: new Cache(database, name),
      jobs: new Jobs(database, notifier, name),
      deletion: new Deletion(database, holds, name),
      hubTokens: new HubTokens(database, name),
    }),
  });
  return {
    log,
    settings,
    database,
    store,
    scratch: scratch.path,
    project: (name) => projects.memo(name),
    holds,
    keys: new Keys(database),
    leases: new Leases(database, Math.max(1, settings.ESPALIER_LEASE_SECONDS)),
    places: new Places(database, workers),
    states: new SavedStates(database, holds),
    notifier,
    queues: new WorkQueues(redis, workers, log),
    calls: new WorkerCalls(redis, subscriber),
    workers,
    closed: closing.signal,
    isQueueReachable: () => redis.status === "ready",
    async close() {
      closing.abort();
      redis.disconnect();
      subscriber.disconnect();
      await database.$disconnect();
      await scratch.remove();
    },
  };
}
