import { type MemoryUse, memoryUse } from "../compression/recipe/budget";
import { readPlan } from "../compression/recipe/stored-plan";
import type { Job } from "../platform/jobs";
import type { Profile } from "../platform/worker-registry";

/** How a job's next step uses this worker's memory. */
export function nextStepMemory(job: Job, { device, memoryBytes, ranks }: Profile): MemoryUse {
  const kind = device === "cpu" ? "cpu" : "gpu";
  const step = readPlan(job.plan).memory[kind][job.nextStep];
  // A step that has run out of memory had less than the budget, or needed more than its plan.
  const use = memoryUse(step, job.tokensPerBatch ? 0 : memoryBytes, kind, ranks);
  return { ...use, tokensPerBatch: job.tokensPerBatch ?? use.tokensPerBatch };
}
