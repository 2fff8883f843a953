import { Queue, Worker } from "bullmq";
import type { Redis } from "ioredis";
import type { Logger } from "./logging";

/** One step of one job. Everything else about it is in Postgres. */
export interface StepTicket {
  id: string;
  step: number;
}

export type StepHandler = (ticket: StepTicket, isLastAttempt: boolean) => Promise<void>;

const NAME = "steps";
const PREFIX = "espalier";
const ATTEMPTS = 3;
/** A step whose worker has not been heard from for this long goes to another. */
const LOCK_MS = 15_000;

export class StepQueue {
  private readonly queue: Queue<StepTicket>;

  constructor(
    private readonly connection: Redis,
    private readonly log: Logger,
  ) {
    this.queue = new Queue(NAME, { connection, prefix: PREFIX });
    // The connection logs its own failures.
    this.queue.on("error", () => {});
  }

  /** Adding a step that is already waiting or running does nothing, so it is safe to repeat. */
  async add(tickets: readonly StepTicket[]): Promise<void> {
    await this.queue.addBulk(
      tickets.map((ticket) => ({
        name: "step",
        data: ticket,
        opts: {
          jobId: `${ticket.id}-${ticket.step}`,
          // A job that has begun goes ahead of those that have not.
          lifo: ticket.step > 0,
          attempts: ATTEMPTS,
          backoff: { type: "exponential", delay: 1000 },
          removeOnComplete: true,
          removeOnFail: true,
        },
      })),
    );
  }

  /** Takes steps one at a time. A handler that throws gets another attempt. */
  consume(handle: StepHandler): { close(): Promise<void> } {
    const worker = new Worker<StepTicket>(
      NAME,
      (job) => handle(job.data, job.attemptsMade + 1 >= ATTEMPTS),
      {
        connection: this.connection,
        prefix: PREFIX,
        lockDuration: LOCK_MS,
        stalledInterval: LOCK_MS / 3,
      },
    );
    worker.on("error", (error) => this.log.warn({ cause: error.message }, "The queue failed"));
    return worker;
  }
}
