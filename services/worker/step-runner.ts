import { setTimeout as sleep } from "node:timers/promises";
import type { JobError } from "../api/schemas";
import { InputError } from "../compression/errors";
import { Progress } from "../compression/progress";
import type { Plan } from "../compression/recipe/plan-recipe";
import { stepsOf, type Step, type StepOutput } from "../compression/recipe/steps";
import { Session } from "../compression/tensor/session";
import { SidecarFailedError } from "../compression/tensor/sidecar";
import { isActive, type Job } from "../platform/jobs";
import type { Platform } from "../platform/platform";
import type { StepTicket } from "../platform/queue";
import { JobData } from "./job-data";
import { Journal } from "./journal";
import type { SidecarLink } from "./sidecar-link";
import type { StepContext } from "./step-context";
import { StepMeter } from "./step-meter";
import { finish } from "./steps/finish";
import { prepare } from "./steps/prepare";
import { runStage } from "./steps/stage";
import { Workspace } from "./workspace";

const CANCEL_POLL_MS = 500;

/** Runs the steps that the queue hands over, and keeps their jobs' records. */
export class StepRunner {
  private recent?: { jobId: string; data: JobData };

  constructor(
    private readonly platform: Platform,
    private readonly link: SidecarLink,
    /** Aborts when the worker stops. Its step is then left for another. */
    private readonly stopping: AbortSignal,
  ) {}

  /** Throws only to ask for another attempt. */
  async run(ticket: StepTicket, isLastAttempt: boolean): Promise<void> {
    const job = await this.platform.jobs.find(ticket.id);
    if (!job || !isActive(job) || job.nextStep !== ticket.step) return;

    const step = stepsOf(job.plan as unknown as Plan)[ticket.step];
    const journal = new Journal(this.platform, ticket);
    const meter = new StepMeter(step.name);
    const ended = new AbortController();
    const stop = (): void => ended.abort();
    this.stopping.addEventListener("abort", stop);
    void this.untilTakenAway(ticket, ended.signal).then(stop);
    try {
      await Workspace.during(this.platform, meter, (workspace) => {
        return this.perform(job, step, journal, { workspace, meter, signal: ended.signal });
      });
    } catch (error) {
      if (!ended.signal.aborted) await this.fail(error, job, step, journal, isLastAttempt);
    } finally {
      this.stopping.removeEventListener("abort", stop);
      stop();
    }
  }

  /** Resolves when the job is cancelled, or another worker has finished this step. */
  private async untilTakenAway({ id, step }: StepTicket, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await sleep(CANCEL_POLL_MS);
      const job = await this.platform.jobs.statusOf(id).catch(() => undefined);
      if (job && (!isActive(job) || job.nextStep !== step)) return;
    }
  }

  private async perform(
    job: Job,
    { name, stage, start, end }: Step,
    journal: Journal,
    { workspace, meter, signal }: Pick<StepContext, "workspace" | "meter" | "signal">,
  ): Promise<void> {
    const plan = job.plan as unknown as Plan;
    const outputs = job.steps as unknown as StepOutput[];
    const place = { step: job.nextStep, name };
    if (this.recent?.jobId !== job.id) {
      this.recent = { jobId: job.id, data: new JobData(this.platform, plan) };
    }
    const context: StepContext = {
      platform: this.platform,
      plan,
      outputs,
      workspace,
      data: this.recent.data,
      meter,
      signal,
      progress: new Progress((update) => {
        const progress = start + update.fraction * (end - start);
        journal.note({ type: "progress", ...place, ...update }, { progress });
      }),
      inSession: async (work) => {
        const { sidecar } = await this.link.connect();
        return Session.run(sidecar, signal, work, (usage) => meter.add(usage));
      },
    };

    await journal.write({ type: "step", state: "started", ...place }, { status: "running" });
    if (stage === undefined && outputs.length > 0) {
      const result = await finish(context, job.createdAt);
      this.recent = undefined;
      journal.note({ type: "step", state: "finished", ...place });
      await journal.write({ type: "status" }, { ...result, status: "succeeded", progress: 1 });
      return;
    }

    const made = stage === undefined ? await prepare(context) : await runStage(context, stage);
    const output = { ...made, warnings: [...made.warnings, ...meter.warnings], cost: meter.cost };
    for (const message of output.warnings) journal.note({ type: "log", level: "warning", message });
    const isRecorded = await journal.write(
      { type: "step", state: "finished", ...place, cached: output.stage?.cached },
      { steps: [...outputs, output], progress: end },
    );
    if (isRecorded) await this.platform.queue.add([{ id: job.id, step: job.nextStep + 1 }]);
  }

  private async fail(
    error: unknown,
    job: Job,
    step: Step,
    journal: Journal,
    isLastAttempt: boolean,
  ): Promise<void> {
    const { message } = error as Error;
    const isInput = error instanceof InputError;
    // A lost sidecar, server or download may do better next time. The same sums will not.
    const isFinal = isInput || error instanceof SidecarFailedError || isLastAttempt;
    this.platform.log.error({ err: error, job: job.id, step: step.name }, "A step failed");
    const lines = [message, this.link.takeOutput().trim(), isFinal ? "" : "Trying again."];
    journal.note({ type: "log", level: "error", message: lines.filter(Boolean).join("\n") });
    if (!isFinal) throw error;

    const failure: JobError = { kind: isInput ? "input" : "internal", message, step: step.name };
    await journal.write({ type: "status", error: failure }, { status: "failed", error: failure });
  }
}
