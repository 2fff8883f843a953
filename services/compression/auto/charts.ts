import type { Progress } from "../progress";
import { formatBytes } from "../quantities";
import type { StageSpec } from "../stage/method";
import type { Outcome, Trial } from "./trials";

/** Describes a pipeline as its methods, each with its options. */
export function described(stages: readonly StageSpec[]): string {
  const each = stages.map(({ method, ...options }) => {
    const shown = Object.entries(options).map(([name, value]) =>
      Array.isArray(value) ? `${value.length} ${name}` : `${name} ${String(value)}`,
    );
    return `${method} (${shown.join(", ")})`;
  });
  return each.join(", then ");
}

export function drawTrials(
  progress: Progress,
  trials: readonly (Trial & { phase: string; outcome: Outcome })[],
  winner?: Trial,
): void {
  const row = trials.findIndex((trial) => trial === winner);
  progress.draw({
    kind: "table",
    id: "trials",
    title: "Trials",
    note: "Proxy trials run quick settings on little data. All trials are scored on the same text, which none has seen. Lower KL and higher ESAP are better.",
    marked: winner && { label: "chosen", row },
    columns: ["Phase", "Pipeline", "Weights", "KL", "ESAP"],
    rows: trials.map(({ phase, stages, outcome }) => [
      phase,
      described(stages),
      ...("result" in outcome
        ? [formatBytes(outcome.result.bytes), outcome.result.kl, outcome.result.esap]
        : [outcome.failure, null, null]),
    ]),
  });
}
