import { diskBytes, isOffloadedUnder, leastMemory, peakUnder, shortageUnder } from "./budget";
import type { Plan } from "./plan-recipe";

/** The part of a plan that users see. */
export interface PlanSummary extends Omit<Plan, "format" | "data" | "memory" | "tasks"> {
  /** The kind of worker that the memory is planned for. */
  device: "cpu" | "gpu";
  /** The peak memory on that device, under `budgetBytes`. */
  memoryBytes: number;
  /** The budget of the largest live worker, for each of its ranks. If none is known it is null, and the figures are for a CPU. */
  budgetBytes: number | null;
  /** The smallest budget that the job runs in. */
  leastMemoryBytes: number;
  /** Whether any step is offloaded under `budgetBytes`, and keeps only some blocks in memory. */
  isPaged: boolean;
  /** The disk space of the original model, each stage's checkpoint and each export. */
  diskBytes: number;
}

const SLOW_WRITING =
  "The model does not fit in memory, so it is read again for each token that it writes. Naming " +
  "some data is far quicker.";

export function summaryOf(
  plan: Plan,
  budget = Infinity,
  ranks = 1,
  device: "cpu" | "gpu" = "cpu",
): PlanSummary {
  const { recipe, parent, stages, result, exports } = plan;
  const steps = plan.memory[device];
  const shortage = shortageUnder(plan, budget, ranks, device);
  const writesOffloaded =
    Object.values(plan.data).some(({ writing }) => writing) && isOffloadedUnder(steps[0], budget);
  return {
    recipe,
    parent,
    stages,
    result,
    device,
    diskBytes: diskBytes(plan),
    memoryBytes: peakUnder(steps, budget, ranks, device),
    budgetBytes: Number.isFinite(budget) ? budget : null,
    leastMemoryBytes: leastMemory(steps, ranks),
    isPaged: steps.some((step) => isOffloadedUnder(step, budget, ranks)),
    exports,
    warnings: [
      ...plan.warnings,
      ...(shortage ? [shortage] : []),
      ...(writesOffloaded ? [SLOW_WRITING] : []),
    ],
  };
}
