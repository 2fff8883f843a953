import type { Redis } from "ioredis";
import { bestEffort } from "./redis";

/** Workers with one profile fit the same jobs, and compute the same bits. */
export interface Profile {
  device: string;
  ranks: number;
  threads: number;
  kernels: string;
  /** The memory budget of each rank. */
  memoryBytes: number;
}

export interface WorkerInfo extends Profile {
  id: string;
  host: string;
  pid: number;
  usedMemoryBytes: number;
  metricsPort: number | null;
  job: string | null;
  /** Whether it only scores candidates for the worker that runs `job`. */
  isHelping: boolean;
}

export interface Needs {
  cpuBytes: number;
  gpuBytes: number;
  /** What each rank needs in a group of 1, 2, 3 and so on. Empty if a group needs no less. */
  cpuBytesByRanks: number[];
  gpuBytesByRanks: number[];
}

export function needOn({ device }: Pick<Profile, "device">): "cpuBytes" | "gpuBytes" {
  return device === "cpu" ? "cpuBytes" : "gpuBytes";
}

export function bytesOn(needs: Needs, worker: Profile): number {
  return needs[`${needOn(worker)}ByRanks`].at(worker.ranks - 1) ?? needs[needOn(worker)];
}

export function fits(needs: Needs, worker: Profile): boolean {
  return bytesOn(needs, worker) <= worker.memoryBytes;
}

const KEY = "espalier:workers";
export const HEARTBEAT_MS = 1000;
const RECENT_MS = 250;
const EXPIRY_MS = 6 * HEARTBEAT_MS;

/** The live workers. One that stops announcing itself drops out. */
export class WorkerRegistry {
  private latest?: { at: number; workers: Promise<WorkerInfo[]> };

  constructor(private readonly redis: Redis) {}

  async announce(worker: WorkerInfo): Promise<void> {
    await this.redis
      .multi()
      .set(`${KEY}:${worker.id}`, JSON.stringify(worker), "PX", EXPIRY_MS)
      .sadd(KEY, worker.id)
      .exec();
  }

  async withdraw(id: string): Promise<void> {
    await this.redis.del(`${KEY}:${id}`);
  }

  /** The list is empty while Redis is away. */
  async list(): Promise<WorkerInfo[]> {
    return (await bestEffort(this.redis, () => this.read())) ?? [];
  }

  /** The list as of a moment ago, for callers that ask on every request. */
  recent(): Promise<WorkerInfo[]> {
    if (!this.latest || performance.now() - this.latest.at > RECENT_MS) {
      this.latest = { at: performance.now(), workers: this.list() };
    }
    return this.latest.workers;
  }

  /** Why Redis takes no writes, as when its disk or memory is full. No worker can then be seen. */
  refusal(): Promise<string | undefined> {
    const causeOf = ({ message }: Error): string => message;
    const write = () => this.redis.set(`${KEY}:probe`, "", "PX", 1).then(() => undefined, causeOf);
    return bestEffort(this.redis, write);
  }

  /** Waits while Redis is away. */
  async read(): Promise<WorkerInfo[]> {
    const ids = (await this.redis.smembers(KEY)).sort();
    if (ids.length === 0) return [];
    const found = await this.redis.mget(ids.map((id) => `${KEY}:${id}`));
    const gone = ids.filter((_, index) => found[index] === null);
    if (gone.length > 0) await this.redis.srem(KEY, gone);
    return found.flatMap((text) => (text === null ? [] : [JSON.parse(text) as WorkerInfo]));
  }
}
