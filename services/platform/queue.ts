/**
 * Tells workers that there is work. Each profile of worker has a queue, and a step puts a ticket on
 * every one that it fits. That ticket names no job: its worker asks Postgres whose turn it is, so
 * Redis may lose or repeat it.
 */
import { Queue, Worker } from "bullmq";
import type { Redis } from "ioredis";
import { randomUUID } from "node:crypto";
import { digestOf } from "./digest";
import type { Lease } from "./leases";
import type { Logger } from "./logging";
import { bestEffort } from "./redis";
import { fits, type Needs, type Profile, type WorkerRegistry } from "./worker-registry";

/** A part of a running step's work, for an idle worker. */
export interface ShareTicket extends Lease {
  /** What all the shares of one piece of work have in common. */
  setup: unknown;
  share: unknown;
}

export interface Handlers {
  step(): Promise<void>;
  /** Gives null to decline. */
  share(ticket: ShareTicket): Promise<unknown>;
}

/** A share that is on the queue. No method waits long for Redis. */
export interface OfferedShare {
  /** Gives undefined while a result may still come, and null once none will. */
  result(): Promise<unknown>;
  /** Whether a worker has taken the share, or has finished it. */
  isStarted(): Promise<boolean>;
  /** Takes the share off the queue, unless a worker has it. */
  withdraw(): Promise<unknown>;
}

const PREFIX = "espalier";
const UNCOLLECTED_SECONDS = 600;
/** BullMQ asks again at once when Redis refuses, so the worker pauses for this long. */
const REFUSED_PAUSE_MS = 2000;
const REPEATED_WARNING_MS = 60_000;
/** A lower number goes first, so only a worker with no step to run takes a share. */
const [STEP_PRIORITY, SHARE_PRIORITY] = [1, 2];

export function queueName({ device, ranks, threads, kernels, memoryBytes }: Profile): string {
  return `work-${digestOf({ device, ranks, threads, kernels, memoryBytes }).slice(0, 16)}`;
}

export class WorkQueues {
  private readonly queues = new Map<string, Queue>();
  /** The queues that had no worker at the last sweep. */
  private unserved = new Set<string>();

  constructor(
    private readonly connection: Redis,
    private readonly workers: WorkerRegistry,
    private readonly log: Logger,
  ) {}

  private queueOf(profile: Profile): Queue {
    return this.queueNamed(queueName(profile));
  }

  private queueNamed(name: string): Queue {
    let queue = this.queues.get(name);
    if (!queue) {
      queue = new Queue(name, { connection: this.connection, prefix: PREFIX });
      // The connection logs its own failures.
      queue.on("error", () => {});
      this.queues.set(name, queue);
    }
    return queue;
  }

  private async add(profile: Profile, count: number): Promise<void> {
    const opts = { priority: STEP_PRIORITY, removeOnComplete: true, removeOnFail: true };
    const tickets = Array.from({ length: count }, () => ({ name: "step", data: {}, opts }));
    await bestEffort(this.connection, () => this.queueOf(profile).addBulk(tickets));
  }

  /** Adds tickets until the queue has one for each of so many steps. */
  async fill(profile: Profile, steps: number): Promise<void> {
    if (steps === 0) return;
    const queue = this.queueOf(profile);
    // A sweep pauses a queue before it removes it, and may have been cut short.
    await bestEffort(this.connection, async () => (await queue.isPaused()) && queue.resume());
    const count = () => queue.getCountsPerPriority([STEP_PRIORITY]);
    const queued = (await bestEffort(this.connection, count))?.[STEP_PRIORITY];
    if (queued !== undefined && queued < steps) await this.add(profile, steps - queued);
  }

  /** Queues a ticket for every kind of live worker that the job fits. */
  async dispatch(job: Needs): Promise<void> {
    const able = (await this.workers.recent()).filter((worker) => fits(job, worker));
    const profiles = new Map(able.map((worker) => [queueName(worker), worker]));
    await Promise.all([...profiles.values()].map((profile) => this.add(profile, 1)));
  }

  /** Removes the queues that no live worker serves, and that none served at the last sweep. */
  async sweep(): Promise<void> {
    if (this.connection.status !== "ready") return;
    const served = new Set((await this.workers.read()).map(queueName));
    const unserved = new Set<string>();
    const pages = this.connection.scanStream({ match: `${PREFIX}:work-*`, count: 1000 });
    for await (const keys of pages as AsyncIterable<string[]>) {
      for (const [, name] of keys.map((key) => key.split(":"))) {
        if (!served.has(name)) unserved.add(name);
      }
    }
    const dead = [...unserved].filter((name) => this.unserved.has(name));
    this.unserved = unserved;
    for (const name of dead) {
      const queue = this.queueNamed(name);
      await queue.obliterate({ force: true });
      this.queues.delete(name);
      await queue.close();
    }
  }

  /** Gives true to one of a profile's workers in each period. */
  async takeTurn(profile: Profile, periodMs: number): Promise<boolean> {
    const key = `${PREFIX}:turn:${queueName(profile)}`;
    const set = () => this.connection.set(key, "", "PX", periodMs, "NX");
    return (await bestEffort(this.connection, set)) === "OK";
  }

  async offer(profile: Profile, ticket: ShareTicket): Promise<OfferedShare> {
    const [queue, jobId] = [this.queueOf(profile), `share-${randomUUID()}`];
    await bestEffort(this.connection, () =>
      queue.add("share", ticket, {
        jobId,
        priority: SHARE_PRIORITY,
        removeOnComplete: { age: UNCOLLECTED_SECONDS },
        removeOnFail: true,
      }),
    );
    const read = () => bestEffort(this.connection, () => queue.getJob(jobId));
    return {
      result: async () => {
        const job = await read();
        if (!job) return null;
        return job.finishedOn ? (job.returnvalue as unknown) : undefined;
      },
      isStarted: async () => Boolean((await read())?.processedOn),
      withdraw: () => bestEffort(this.connection, () => queue.remove(jobId)),
    };
  }

  /** Takes tickets one at a time. */
  consume(profile: Profile, handlers: Handlers, lockMs: number): { close(): Promise<void> } {
    const worker = new Worker<unknown>(
      queueName(profile),
      ({ name, data }) => (name === "step" ? handlers.step() : handlers.share(data as ShareTicket)),
      {
        connection: this.connection,
        prefix: PREFIX,
        lockDuration: lockMs,
        stalledInterval: lockMs / 2,
        // Whatever is lost with a worker is queued again from Postgres.
        maxStalledCount: 0,
        runRetryDelay: 500,
      },
    );
    let warnedAt = -Infinity;
    worker.on("error", ({ message: cause }) => {
      if (this.connection.status !== "ready" || worker.isPaused()) return;
      if (performance.now() - warnedAt > REPEATED_WARNING_MS) {
        this.log.warn({ cause }, "The queue failed");
        warnedAt = performance.now();
      }
      void worker.pause(true);
      setTimeout(() => void worker.resume(), REFUSED_PAUSE_MS).unref();
    });
    worker.on("failed", (ticket, error) => {
      const { id } = (ticket?.data ?? {}) as { id?: string };
      this.log.warn({ job: id, cause: error.message }, "A ticket was dropped");
    });
    return worker;
  }
}
