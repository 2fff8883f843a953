import { readPlan } from "../compression/recipe/stored-plan";
import type * as api from "../api/schemas";
import type { Plan } from "../compression/recipe/plan-recipe";
import { readOutputs } from "../compression/recipe/steps";
import { isActive, type Job } from "../platform/jobs";
import type { Place } from "../platform/queue-order";
import type { WorkerInfo } from "../platform/worker-registry";
import { whyWaiting } from "./waiting";

function stageViews(job: Job, plan: Plan): api.Job["stages"] {
  const outputs = readOutputs(job.steps);
  return plan.stages.map(({ method }, index) => {
    // Step 0 prepares.
    const step = index + 1;
    const done = outputs.at(step)?.stage;
    if (done) {
      const { seconds, cached, artifacts } = done;
      return { method, status: "succeeded", seconds, cached, artifacts };
    }
    if (step === job.nextStep) return { method, status: job.status };
    return { method, status: isActive(job) ? "queued" : "cancelled" };
  });
}

/** Gives null too once the estimate has been overtaken. */
function secondsLeft({ status, expectedAt }: Job): number | null {
  const seconds = expectedAt ? Math.ceil((expectedAt.getTime() - Date.now()) / 1000) : 0;
  return status === "running" && seconds > 0 ? seconds : null;
}

export function withoutDetails(job: api.Job): api.Job {
  if (!job.report) return job;
  const stages = job.report.stages.map((stage) => ({ ...stage, details: {} }));
  return { ...job, report: { ...job.report, stages } };
}

export function jobView(
  job: Job,
  workers: readonly WorkerInfo[] | undefined,
  place?: Place,
  stall?: string,
): api.Job {
  const plan = readPlan(job.plan);
  const waiting = whyWaiting(job, workers, place, stall);
  const worker = isActive(job) ? workers?.find(({ id }) => id === job.worker) : undefined;
  return {
    id: job.id,
    name: job.name,
    status: job.status,
    progress: job.progress,
    secondsLeft: waiting ? null : secondsLeft(job),
    priority: job.priority,
    retryOf: job.retryOf,
    waiting,
    worker: worker ? { id: worker.id, host: worker.host, pid: worker.pid } : null,
    stages: stageViews(job, plan),
    recipe: plan.recipe,
    request: (job.request as api.Job["request"] | null) ?? plan.recipe,
    checkpoint: job.checkpointId,
    report: job.report as api.Job["report"],
    error: job.error as api.Job["error"],
    createdAt: job.createdAt.toISOString(),
    startedAt: job.startedAt?.toISOString() ?? null,
    savedAt: job.savedAt?.toISOString() ?? null,
    finishedAt: job.finishedAt?.toISOString() ?? null,
  };
}
