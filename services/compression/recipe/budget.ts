/** What a job's steps do under a worker's memory budget. */
import { range, sum } from "../numbers";
import { formatBytes } from "../quantities";
import { TOKENS_PER_BATCH } from "../tensor/sample";
import type { StepMemory } from "./plan-memory";
import type { Plan } from "./plan-recipe";

/** A step may need this many times its estimated memory. */
const MARGIN = 1.3;

/** A GPU is kept busy only by large batches. Beyond this size they gain it nothing. */
const MOST_TOKENS_PER_BATCH = 2 ** 15;
/** An offloaded step gives this share of its room to batches, and the rest to states and weights. */
const WORK_SHARE = 1 / 4;

/** The peak of each rank, with as little as possible in memory. */
function leastOf({ whole, paged = whole, sharded }: StepMemory, ranks: number): number {
  return ranks > 1 && sharded ? sharded.fixed + sharded.divided / ranks : paged;
}

/** Offloading costs time, so a step is offloaded only if its models may not fit. */
export function isOffloadedUnder(step: StepMemory, budget: number, ranks = 1): boolean {
  return MARGIN * step.whole > budget && leastOf(step, ranks) < step.whole;
}

export interface MemoryUse {
  isOffloaded: boolean;
  /** A sharded step is offloaded too. */
  isSharded: boolean;
  tokensPerBatch: number;
  /** The room for larger batches and larger chunks of weights. */
  workBytes: number;
  /** The room for an offloaded model's hidden states, and for more of its weights. */
  spareBytes: number;
  /** The step's planned peak. */
  bytes: number;
}

/** Shares out the room that a budget leaves beyond a step's least needs. */
export function memoryUse(
  step: StepMemory,
  budget: number,
  device: "cpu" | "gpu" = "cpu",
  ranks = 1,
): MemoryUse {
  const isOffloaded = isOffloadedUnder(step, budget, ranks);
  const isSharded = isOffloaded && step.paged === undefined;
  const least = isOffloaded ? Math.round(leastOf(step, ranks)) : step.whole;
  const room = Math.max(Math.floor(budget / MARGIN) - least, 0);
  const isPaged = isOffloaded && !isSharded;
  // A CPU is quickest with batches that stay in its cache.
  const workBytes = device === "cpu" ? 0 : Math.floor(room * (isPaged ? WORK_SHARE : 1));
  const spareBytes = isPaged ? room - workBytes : 0;
  const affordable = TOKENS_PER_BATCH + workBytes / (step.perToken ?? Infinity);
  const tokensPerBatch = Math.min(2 ** Math.floor(Math.log2(affordable)), MOST_TOKENS_PER_BATCH);
  const forBatches = (tokensPerBatch - TOKENS_PER_BATCH) * (step.perToken ?? 0);
  const bytes = least + forBatches + spareBytes;
  return { isOffloaded, isSharded, tokensPerBatch, workBytes, spareBytes, bytes };
}

export function peakUnder(
  steps: readonly StepMemory[],
  budget: number,
  ranks = 1,
  device: "cpu" | "gpu" = "cpu",
): number {
  return Math.max(...steps.map((step) => memoryUse(step, budget, device, ranks).bytes));
}

/** The smallest budget that a job can run in. */
export function leastMemory(steps: readonly StepMemory[], ranks = 1): number {
  return peakUnder(steps, 0, ranks);
}

/** The smallest budget for each size of group, from 1. Empty if no step can be sharded. */
export function leastMemoryByRanks(steps: readonly StepMemory[], most: number): number[] {
  if (!steps.some(({ sharded }) => sharded)) return [];
  return range(most).map((others) => leastMemory(steps, others + 1));
}

export function diskBytes({ parent, stages, exports }: Plan): number {
  return sum([parent, ...stages, ...exports].map(({ bytes }) => bytes ?? 0));
}

/** Names the stages that do not fit because they need the whole model, and how to do without. */
export function wholeModelAdvice(
  plan: Plan,
  budget: number,
  device: "cpu" | "gpu" = "cpu",
): string[] {
  return plan.stages.flatMap(({ method, wholeModel }, index) => {
    // Step 0 prepares.
    const bytes = plan.memory[device][index + 1].whole;
    return wholeModel && bytes > budget
      ? [`${method} needs the whole model, in about ${formatBytes(bytes)}. ${wholeModel}`]
      : [];
  });
}

/** Says why the job does not fit a worker with this budget, or gives undefined if it fits. */
export function shortageUnder(
  plan: Plan,
  budget: number,
  ranks = 1,
  device: "cpu" | "gpu" = "cpu",
): string | undefined {
  const least = leastMemory(plan.memory[device], ranks);
  if (least <= budget) return undefined;
  const shortage = `The job needs about ${formatBytes(least)} of memory, and the budget (ESPALIER_MEMORY) is ${formatBytes(budget)}.`;
  return [shortage, ...wholeModelAdvice(plan, budget, device)].join(" ");
}
