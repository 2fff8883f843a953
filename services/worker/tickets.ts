import { isDatabaseFull, isDatabaseOutage } from "../platform/database/errors";
import type { Release } from "../platform/leases";
import type { Handlers, ShareTicket } from "../platform/queue";
import { retry } from "../platform/retry";
import { Attempt } from "./attempt";
import type { Serving } from "./serving";
import { ShareRunner } from "./share-runner";
import { nextStepMemory } from "./step-memory";
import type { WorkerContext } from "./worker-context";

const mayPass = (error: unknown): boolean => isDatabaseOutage(error) || isDatabaseFull(error);

/** Works on the tickets that the queue gives this worker, one at a time. */
export class Tickets implements Handlers {
  private readonly shares: ShareRunner;
  private running?: Promise<void>;

  constructor(
    private readonly worker: WorkerContext,
    private readonly serving: Serving,
  ) {
    this.shares = new ShareRunner(worker, serving);
  }

  async step(): Promise<void> {
    if (this.worker.stopping.aborted) return;
    this.running = this.attempt();
    await this.running;
  }

  async share(ticket: ShareTicket): Promise<unknown> {
    return this.worker.stopping.aborted ? null : this.shares.run(ticket);
  }

  /** Resolves when a stopping worker has let go of its work. */
  handOver(): Promise<unknown> {
    return Promise.allSettled([this.running, this.shares.leave()]);
  }

  /** Runs a step of the job whose turn it is, and queues what is then left of the job. */
  private async attempt(): Promise<void> {
    const { worker, serving } = this;
    const { leases, queues } = worker.platform;
    const taken = await leases.takeNext(worker.self);
    if (!taken) return;
    const { job, waitedSeconds } = taken;
    worker.metrics.wait.observe(waitedSeconds);
    await this.shares.leave();
    await serving.yieldTo(nextStepMemory(job, worker.self).bytes);

    worker.announce({ job: job.id, isHelping: false });
    try {
      const terms = await new Attempt(worker, job).run().catch((error: unknown): Release => {
        // The job's failure could not be recorded, so a later attempt finds it again.
        if (mayPass(error)) return { pauseSeconds: 1, isExcused: true };
        throw error;
      });
      // A lease that lapsed in an outage would count against the job, as a crash does.
      const left = await retry(() => leases.release(job, terms), mayPass, {
        signal: worker.stopping,
      });
      if (left && !terms.pauseSeconds) await queues.dispatch(left);
    } finally {
      serving.resume();
      worker.announce({ job: null });
    }
  }
}
