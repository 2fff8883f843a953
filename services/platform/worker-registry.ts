import type { Redis } from "ioredis";

export interface WorkerInfo {
  id: string;
  host: string;
  pid: number;
  device: string;
  threads: number;
  kernels: string;
  job: string | null;
}

const KEY = "espalier:workers";
export const HEARTBEAT_MS = 1000;
const EXPIRY_MS = 6 * HEARTBEAT_MS;

/** The live workers. One that stops announcing itself drops out. */
export class WorkerRegistry {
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

  async list(): Promise<WorkerInfo[]> {
    if (this.redis.status !== "ready") return [];
    const ids = (await this.redis.smembers(KEY)).sort();
    if (ids.length === 0) return [];
    const found = await this.redis.mget(ids.map((id) => `${KEY}:${id}`));
    const gone = ids.filter((_, index) => found[index] === null);
    if (gone.length > 0) await this.redis.srem(KEY, gone);
    return found.flatMap((text) => (text === null ? [] : [JSON.parse(text) as WorkerInfo]));
  }
}
