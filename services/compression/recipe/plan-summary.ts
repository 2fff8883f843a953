import { isPagedUnder, leastMemory, peakUnder, shortageUnder } from "./budget";
import type { Plan } from "./plan-recipe";

/** The part of a plan that users see. Its `memoryBytes` is the peak under `budgetBytes`. */
export interface PlanSummary extends Omit<Plan, "format" | "data" | "memory" | "tasks"> {
  /** Of the CPU worker that it was planned for. Null if none is known. */
  budgetBytes: number | null;
  /** The smallest budget that the job runs in. */
  leastMemoryBytes: number;
  /** Whether any step then keeps one block in memory at a time. */
  isPaged: boolean;
}

const SLOW_WRITING =
  "The model does not fit in memory, so it is read again for each token that it writes. Naming " +
  "some data is far quicker.";

export function summaryOf(plan: Plan, budget = Infinity): PlanSummary {
  const { recipe, parent, stages, result, gpuMemoryBytes, exports } = plan;
  const steps = plan.memory?.cpu ?? [{ whole: plan.memoryBytes }];
  const shortage = shortageUnder(plan, budget);
  const writesPaged =
    Object.values(plan.data).some(({ writing }) => writing) && isPagedUnder(steps[0], budget);
  return {
    recipe,
    parent,
    stages,
    result,
    memoryBytes: peakUnder(steps, budget),
    gpuMemoryBytes,
    budgetBytes: Number.isFinite(budget) ? budget : null,
    leastMemoryBytes: leastMemory(steps),
    isPaged: steps.some((step) => isPagedUnder(step, budget)),
    exports,
    warnings: [
      ...plan.warnings,
      ...(shortage ? [shortage] : []),
      ...(writesPaged ? [SLOW_WRITING] : []),
    ],
  };
}
