import type { Happening, JobError } from "../api/schemas";
import { formatBytes } from "../compression/quantities";
import { diskBytes } from "../compression/recipe/budget";
import { type Step, type StepOutput, stepsOf } from "../compression/recipe/steps";
import { readPlan } from "../compression/recipe/stored-plan";
import { freeBytes } from "../platform/disk";
import type { Job } from "../platform/jobs";
import type { Lease, Release } from "../platform/leases";
import type { Logger } from "../platform/logging";
import { repeat } from "../platform/repeat";
import { withoutSecrets } from "../platform/secrets";
import { EventLog } from "./event-log";
import { type Failure, jobError, judge, MAX_ATTEMPTS } from "./failure";
import { HandedOver, JobSavepoints } from "./job-savepoints";
import { QueuePeers } from "./queue-peers";
import { openStep, type StepContext } from "./step-context";
import { StepMeter } from "./step-meter";
import { StepReporter } from "./step-reporter";
import { evaluateResult, type JobResult } from "./steps/evaluate";
import { prepare } from "./steps/prepare";
import { runStage } from "./steps/stage";
import type { WorkerContext } from "./worker-context";

/** A renewal also tells a worker that its job is cancelled. */
const RENEWAL_MS = 500;

const KEEPS_DYING: Failure = {
  cause: "other",
  message:
    `The step's worker died ${MAX_ATTEMPTS} times in a row, perhaps for lack of memory. ` +
    "See the workers' logs.",
};

/** One worker's try at one step, under a lease that it keeps renewing. */
export class Attempt {
  private readonly lease: Lease;
  private readonly step: Step;
  private readonly log: Logger;
  private readonly events: EventLog;
  private readonly reporter: StepReporter;
  /** Aborts when the work should stop at once. */
  private readonly ended = new AbortController();
  private savepoints?: JobSavepoints;

  constructor(
    private readonly worker: WorkerContext,
    private readonly job: Job,
  ) {
    const { platform } = worker;
    this.lease = { id: job.id, lease: job.lease };
    this.step = stepsOf(readPlan(job.plan))[job.nextStep];
    this.log = platform.log.child({ job: job.id, step: this.step.name });
    const { jobs } = platform.project(job.project);
    this.events = new EventLog(jobs, { ...this.lease, step: job.nextStep }, this.log);
    this.reporter = new StepReporter(this.events, this.step, job.nextStep);
  }

  /** Gives the terms on which the lease is to be released. */
  async run(): Promise<Release> {
    const { platform, stopping } = this.worker;
    const { signal } = this.ended;
    // What the sidecar has written so far may be about another project's job.
    this.worker.link.takeOutput();
    repeat(RENEWAL_MS, signal, async () => {
      if (!(await platform.leases.renew(this.lease))) this.ended.abort();
    });
    if (stopping.aborted) this.ended.abort();
    stopping.addEventListener("abort", () => this.windDown(), { signal });

    try {
      if (this.job.attempts > MAX_ATTEMPTS) return await this.fail(KEEPS_DYING);
      await this.perform();
      return {};
    } catch (error) {
      if (error instanceof HandedOver || signal.aborted) return this.leave();
      this.log.error({ err: error }, "A step failed");
      return await this.fail(judge(error, this.job));
    } finally {
      await this.reporter.flush();
      await this.events.flush();
      this.ended.abort();
    }
  }

  /** Work with state gets some time to reach a point where it can save. */
  private windDown(): void {
    const seconds = this.savepoints?.isInUse
      ? this.worker.platform.settings.ESPALIER_STOP_SECONDS
      : 0;
    setTimeout(() => this.ended.abort(), 1000 * seconds).unref();
  }

  private leave(): Release {
    const isStopping = this.worker.stopping.aborted;
    this.log.info(isStopping ? "The job is handed over" : "The job is no longer this worker's");
    if (isStopping) this.events.say("info", "The worker is stopping, and hands the job over.");
    return { isExcused: true };
  }

  private async perform(): Promise<void> {
    const { worker, job, events, log, step } = this;
    const meter = new StepMeter(step.name);
    log.info({ lease: job.lease, attempt: job.attempts }, "A step starts");
    await events.write(this.stepEvent("started"), { status: "running" });

    const context = await this.open(meter);
    try {
      this.noteMemory(context);
      if (step.kind === "prepare") this.noteDisk(context);
      if (step.kind === "prepare") await this.endStep(context, await prepare(context));
      else if (step.kind === "stage")
        await this.endStep(context, await runStage(context, step.stage));
      else await this.endJob(await evaluateResult(context, job.createdAt));
    } finally {
      await context.workspace.remove();
    }
    const { seconds } = meter.cost;
    worker.metrics.steps.observe({ stage: step.name }, seconds);
    log.info({ seconds }, "A step has finished");
  }

  private stepEvent(state: "started" | "finished", cached?: boolean): Happening {
    return { type: "step", state, step: this.job.nextStep, name: this.step.name, cached };
  }

  /** Only the lease's holder saves state, and shares work with its peers. */
  private async open(meter: StepMeter): Promise<StepContext> {
    const { worker, lease, events, log } = this;
    const { platform, self, stopping } = worker;
    const { signal } = this.ended;
    const { progress } = this.reporter;
    const context = await openStep(worker, this.job, { meter, progress, signal });
    const saving = new JobSavepoints(platform, lease, context, { events, log }, stopping);
    this.savepoints = saving;
    const peers = new QueuePeers(platform, self, lease, signal);
    const warn = (message: string): void => events.say("warning", withoutSecrets(message));
    return { ...context, savepoints: (inputs) => saving.of(inputs), peers, warn };
  }

  private noteMemory({ isOffloaded, isSharded, meter }: StepContext): void {
    const { tokensPerBatch } = this.job;
    if (isSharded) {
      this.events.say("info", "To fit in memory, the ranks shard the frozen weights.");
    } else if (isOffloaded) {
      this.events.say("info", "To fit in memory, models are read one block at a time.");
    }
    if (tokensPerBatch) {
      meter.warnings.add(
        `For lack of memory, a step went on in batches of ${tokensPerBatch} tokens. Its ` +
          "result may differ by floating-point error from that of a run with larger batches.",
      );
    }
  }

  private noteDisk({ plan }: StepContext): void {
    const [needed, free] = [diskBytes(plan), freeBytes(this.worker.platform.scratch)];
    if (free >= needed) return;
    this.events.say(
      "warning",
      `The job's files take about ${formatBytes(needed)}, and the worker's disk has ` +
        `${formatBytes(free)} free. Make room in its ESPALIER_HOME.`,
    );
  }

  private async endStep({ outputs, meter }: StepContext, made: StepOutput): Promise<void> {
    const output = { ...made, warnings: [...made.warnings, ...meter.warnings], cost: meter.cost };
    await this.reporter.flush();
    for (const message of output.warnings) this.events.say("warning", message);
    await this.events.write(this.stepEvent("finished", output.stage?.cached), {
      steps: [...outputs, output],
      progress: this.step.end,
      tokensPerBatch: null,
    });
  }

  private async endJob({ breach, ...result }: JobResult): Promise<void> {
    this.worker.samples.clear();
    await this.reporter.flush();
    this.events.note(this.stepEvent("finished"));
    const error: JobError | undefined = breach
      ? { kind: "quality", message: breach, step: this.step.name }
      : undefined;
    await this.events.write(
      { type: "status", error },
      { ...result, error, status: error ? "failed" : "succeeded", progress: 1 },
    );
  }

  private async fail(failure: Failure): Promise<Release> {
    const { cause, message, retry } = failure;
    await this.reporter.flush();
    this.worker.metrics.failures.inc({ cause, final: String(!retry) });
    const output = withoutSecrets(this.worker.link.takeOutput().trim());
    const tokensPerBatch = retry?.tokensPerBatch;
    const smaller = tokensPerBatch ? `, in batches of ${tokensPerBatch} tokens` : "";
    const lines = [message, output, retry ? `Trying again${smaller}.` : ""].filter(Boolean);
    this.events.note(
      { type: "log", level: "error", message: lines.join("\n") },
      { tokensPerBatch },
    );
    if (retry) return { ...retry, setback: message };

    const error = jobError(failure, this.step.name);
    await this.events.write({ type: "status", error }, { status: "failed", error });
    return {};
  }
}
