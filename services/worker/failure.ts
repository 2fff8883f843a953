/** What to do about a step that threw. */
import type { JobError } from "../api/schemas";
import { InputError } from "../compression/errors";
import { readPlan } from "../compression/recipe/stored-plan";
import { HubRateLimitError } from "../compression/sources/hub-requests";
import { TOKENS_PER_BATCH } from "../compression/tensor/sample";
import {
  OutOfMemoryError,
  SIDECAR_STOPPED,
  SidecarFailedError,
  SidecarLostError,
} from "../compression/tensor/sidecar";
import { isDatabaseFull, isDatabaseOutage } from "../platform/database/errors";
import type { Job } from "../platform/jobs";
import type { Release } from "../platform/leases";
import { withoutSecrets } from "../platform/secrets";
import {
  isOutOfSpace,
  LostBlobError,
  StoreRefusedError,
  StoreUnavailableError,
} from "../platform/store/errors";
import type { FailureCause } from "./metrics";

/** The most attempts in a row, with no step finished and no state saved between them. */
export const MAX_ATTEMPTS = 5;
/** A sidecar that keeps dying at one place is probably being killed for the memory that it takes. */
const ATTEMPTS_BEFORE_SHRINKING = 3;
const LEAST_TOKENS_PER_BATCH = 32;
const OUTAGE_PAUSE_SECONDS = 2;

export interface Failure {
  cause: FailureCause;
  message: string;
  /** The terms of the next attempt. A job that has failed for good has none. */
  retry?: Release & { tokensPerBatch?: number };
}

export function jobError({ cause, message }: Failure, step: string): JobError {
  return { kind: cause === "input" ? "input" : "internal", message, step };
}

/** A sample is never split, so batches stop shrinking once each holds only one. */
function leastTokensPerBatch(job: Pick<Job, "plan">): number {
  const { data, tasks } = readPlan(job.plan);
  if (tasks.length > 0) return LEAST_TOKENS_PER_BATCH;
  const lengths = Object.values(data).map(({ expected, length }) => expected?.mean ?? length);
  return Math.max(Math.min(...lengths), LEAST_TOKENS_PER_BATCH);
}

function judgeMemory(job: Pick<Job, "plan" | "tokensPerBatch">): Failure {
  const tokensPerBatch = (job.tokensPerBatch ?? TOKENS_PER_BATCH) / 2;
  // The first retry also offloads the model, and recomputes each block's activations in training.
  if (!job.tokensPerBatch || tokensPerBatch >= leastTokensPerBatch(job)) {
    const retry = { tokensPerBatch, isExcused: true };
    return { cause: "memory", message: "The sidecar ran out of memory.", retry };
  }
  const message =
    "The sidecar ran out of memory, even in the smallest batches. Shorten the samples, or use a " +
    "worker with more memory.";
  return { cause: "memory", message };
}

export function judge(
  error: unknown,
  job: Pick<Job, "attempts" | "plan" | "setback" | "tokensPerBatch">,
): Failure {
  const message = withoutSecrets((error as Error).message);
  if (error instanceof InputError) return { cause: "input", message };
  if (error instanceof OutOfMemoryError) return judgeMemory(job);
  // The same computation would fail in the same way.
  if (error instanceof SidecarFailedError) return { cause: "sidecar", message };
  if (error instanceof LostBlobError || error instanceof StoreRefusedError) {
    return { cause: "store", message };
  }

  const waitItOut = { pauseSeconds: OUTAGE_PAUSE_SECONDS, isExcused: true };
  if (error instanceof StoreUnavailableError) return { cause: "outage", message, retry: waitItOut };
  if (error instanceof HubRateLimitError) {
    const retry = { ...waitItOut, pauseSeconds: error.retryAfterSeconds };
    return { cause: "outage", message, retry };
  }
  if (isDatabaseFull(error)) {
    return { cause: "disk", message: "Postgres's disk is full.", retry: waitItOut };
  }
  if (isDatabaseOutage(error)) {
    return { cause: "outage", message: "Postgres was unreachable.", retry: waitItOut };
  }

  const pauseSeconds = 2 ** (job.attempts - 2);
  const retry: Failure["retry"] = job.attempts < MAX_ATTEMPTS ? { pauseSeconds } : undefined;
  if (isOutOfSpace(error)) {
    const advice = "The worker's disk is full. Make room in its ESPALIER_HOME, and submit again.";
    return { cause: "disk", message: retry ? "The worker's disk is full." : advice, retry };
  }
  if (!(error instanceof SidecarLostError)) return { cause: "other", message, retry };
  const isRepeat = job.setback?.startsWith(SIDECAR_STOPPED);
  if (retry && isRepeat && job.attempts >= ATTEMPTS_BEFORE_SHRINKING) {
    retry.tokensPerBatch = judgeMemory(job).retry?.tokensPerBatch;
  }
  return { cause: "sidecar", message, retry };
}
