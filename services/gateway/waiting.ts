import { readPlan } from "../compression/recipe/stored-plan";
import type { Job as JobView } from "../api/schemas";
import { formatBytes } from "../compression/quantities";
import { wholeModelAdvice } from "../compression/recipe/budget";
import { isActive, type Job } from "../platform/jobs";
import type { Place } from "../platform/queue-order";
import { bytesOn, fits, type WorkerInfo } from "../platform/worker-registry";

type Waiting = NonNullable<JobView["waiting"]>;

/** A job that is due again for less than this is only between two steps. */
const BETWEEN_STEPS_SECONDS = 1;

function causeOfTurn({ status }: Job, turn: Place | undefined): string | undefined {
  const { isOutranked, hasOtherProjects, waitedSeconds = 0 } = turn ?? {};
  const waits = status === "queued" ? "The job is waiting" : "The job is paused between two steps";
  if (isOutranked) return `${waits}, since jobs of a higher priority go first.`;
  if (hasOtherProjects) return `${waits}, since projects take turns on the workers.`;
  if (status === "queued") return "The job is waiting for its turn on a worker.";
  return waitedSeconds < BETWEEN_STEPS_SECONDS ? undefined : `${waits}, until a worker is free.`;
}

function causeOf(
  job: Job,
  workers: readonly WorkerInfo[] | undefined,
  turn: Place | undefined,
): Omit<Waiting, "place"> | null {
  if (!workers) return job.worker ? null : { reason: "outage", message: "Redis is unreachable." };
  if (workers.some(({ id }) => id === job.worker)) return null;
  if (workers.length === 0) return { reason: "workers", message: "No worker is running." };

  if (!workers.some((worker) => fits(job, worker))) {
    const largest = workers.reduce((a, b) => (b.memoryBytes > a.memoryBytes ? b : a));
    const message =
      `The job needs about ${formatBytes(bytesOn(job, largest))} of memory, and the largest worker has ` +
      `${formatBytes(largest.memoryBytes)}. Start a larger one, or raise ESPALIER_MEMORY.`;
    const advice = wholeModelAdvice(
      readPlan(job.plan),
      largest.memoryBytes,
      largest.device === "cpu" ? "cpu" : "gpu",
    );
    return { reason: "memory", message: [message, ...advice].join(" ") };
  }
  if (job.worker)
    return { reason: "retry", message: "The job's worker was lost. Another will take over." };
  if (job.setback)
    return { reason: "retry", message: `${job.setback} The step will be tried again.` };
  const message = causeOfTurn(job, turn);
  return message ? { reason: "turn", message } : null;
}

/**
 * Gives null if the job has ended or has a worker. `workers` is undefined while Redis is away.
 * `stall` is a fault that stops every job, even one whose worker can then record nothing.
 */
export function whyWaiting(
  job: Job,
  workers: readonly WorkerInfo[] | undefined,
  turn: Place | undefined,
  stall?: string,
): Waiting | null {
  if (!isActive(job)) return null;
  const [cause, place] = [causeOf(job, workers, turn), turn?.place ?? null];
  if (stall && cause?.reason !== "memory") return { reason: "outage", message: stall, place };
  if (!cause) return null;
  if (!place || cause.reason !== "turn") return { ...cause, place };
  return { ...cause, message: `${cause.message} It is number ${place} in the queue.`, place };
}
