import { once } from "node:events";
import { Progress } from "../compression/progress";
import { digestOf } from "../platform/digest";
import { isActive, type Job } from "../platform/jobs";
import type { ShareTicket } from "../platform/queue";
import { repeat } from "../platform/repeat";
import type { Serving } from "./serving";
import { StepMeter } from "./step-meter";
import { assistStage } from "./steps/stage";
import type { Workbench } from "./workbench";

const WATCH_MS = 500;

type Work = (share: unknown) => Promise<unknown>;

interface Engagement {
  key: string;
  /** Undefined if the worker could not get ready. */
  work: Promise<Work | undefined>;
  ending: AbortController;
  ended: Promise<void>;
}

/** Does shares of other workers' steps. A step's model stays loaded until that step ends. */
export class Assistant {
  private current?: Engagement;

  constructor(
    private readonly bench: Workbench,
    private readonly serving: Pick<Serving, "yieldTo" | "resume">,
  ) {}

  /** Null leaves the share to the step's own worker, which also meets and reports any fault. */
  async help({ share, ...ticket }: ShareTicket): Promise<unknown> {
    const key = digestOf(ticket);
    if (this.current?.key !== key || this.current.ending.signal.aborted) {
      const job = await this.bench.platform.leases.current(ticket);
      if (!job?.worker || !isActive(job)) return null;
      await this.leave();
      await this.serving.yieldTo(this.bench.memoryFor(job));
      this.current = this.engage(key, job, ticket.setup);
    }
    const { work, ending } = this.current;
    try {
      const result = (await (await work)?.(share)) ?? null;
      if (result !== null) this.bench.metrics.shares.inc();
      return result;
    } catch (error) {
      if (!ending.signal.aborted) this.warn(ticket.id, error);
      await this.leave();
      return null;
    }
  }

  /** Frees the sidecar for other work. */
  async leave(): Promise<void> {
    const { current } = this;
    current?.ending.abort();
    await current?.ended;
  }

  private warn(job: string, error: unknown): void {
    this.bench.platform.log.warn({ job, err: error }, "Could not help with a search");
  }

  private engage(key: string, job: Job, setup: unknown): Engagement {
    const { bench } = this;
    const ending = new AbortController();
    const { signal } = ending;
    const over = once(signal, "abort");
    const { jobs } = bench.platform.project(job.project);
    repeat(WATCH_MS, signal, async () => {
      const now = await jobs.statusOf(job.id);
      if (!now || !isActive(now) || now.lease !== job.lease) ending.abort();
    });

    let onReady: (work: Work | undefined) => void = () => {};
    const work = new Promise<Work | undefined>((resolve) => (onReady = resolve));
    const hold = async (): Promise<void> => {
      bench.announce({ job: job.id, isHelping: true });
      const unwatched = { meter: new StepMeter("help"), progress: new Progress(), signal };
      try {
        await bench.during(job, unwatched, (context) =>
          assistStage(context, setup, async (ready) => {
            onReady(ready);
            await over;
          }),
        );
      } catch (error) {
        if (!signal.aborted) this.warn(job.id, error);
      }
      onReady(undefined);
      this.serving.resume();
      bench.announce({ job: null, isHelping: false });
    };
    return { key, work, ending, ended: hold() };
  }
}
