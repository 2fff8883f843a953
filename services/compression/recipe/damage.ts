/** Judges a result by what its stages were asked to do: to stay near the original, or to tune it. */
import type { Gain } from "../evaluate/gain";
import { sum } from "../numbers";
import type { Plan } from "./plan-recipe";
import type { Report } from "./report";
import { HEAVY_DAMAGE, prunedRatesOf } from "./verdict";

/** A KL, or a rise in cross-entropy, of more nats per token than this is heavy damage. */
const HEAVY_NATS = 0.5;
const COMPRESS_LESS = "Prune less, or keep more bits.";

type Figures = Pick<Report, "parent" | "result" | "stages">;
type Stages = Pick<Plan, "stages">;

/** Gives the last stage that adds tuning, if later stages may have lost some of that tuning. */
export function tunedStageOf({ stages }: Stages): number | undefined {
  const last = stages.findLastIndex(({ addsTuning }) => addsTuning);
  return last >= 0 && last < stages.length - 1 ? last : undefined;
}

function nats(kl: number): string {
  return `${kl.toFixed(2)} nats per token`;
}

/** Tuning is meant to move a model, so its distance from the original model proves nothing. */
function tunedDamage(plan: Stages, report: Figures, klToTuned = 0): string | undefined {
  const { parent, result, stages } = report;
  // A stage that is given its tuning, as an adapter, measures what that tuning does by itself.
  const given = stages.flatMap(({ details }, at) => {
    const heldOut = details.heldOut as Partial<Gain> | undefined;
    return plan.stages[at].addsTuning && heldOut?.tunedLoss !== undefined ? (heldOut as Gain) : [];
  });
  const klToGiven = Math.max(0, ...given.map(({ kl }) => kl));
  if (klToGiven > HEAVY_NATS)
    return `KL to the model with its unquantized adapter is ${nats(klToGiven)}. Keep more bits.`;
  if (klToTuned > HEAVY_NATS)
    return `KL to the tuned model is ${nats(klToTuned)}, from the stages after it. ${COMPRESS_LESS}`;

  const intended = sum(given.map(({ tunedLoss, baseLoss }) => tunedLoss - baseLoss));
  const expected = parent.perplexity * Math.exp(intended);
  if (Math.log(result.perplexity / expected) <= HEAVY_NATS) return undefined;
  const [actual, other] = [result.perplexity, expected].map((value) => value.toFixed(2));
  return given.length > 0
    ? `perplexity on the evaluation text is ${actual}, where the adapter alone would give about ${other}. ${COMPRESS_LESS}`
    : `perplexity on the evaluation text rose from ${other} to ${actual}, though the model was trained. Compress less, lower the learning rate, or evaluate on text like the training text.`;
}

function plainDamage({ result: { kl, top1 } }: Figures): string {
  const agreed = (100 * top1).toFixed(0);
  return `KL to the original is ${nats(kl)}, and the two agree on ${agreed}% of top tokens. ${COMPRESS_LESS}`;
}

/** `klToTuned` is the result's KL to the model after the stage that `tunedStageOf` gives. */
export function damageOf(plan: Stages, report: Figures, klToTuned?: number): string | undefined {
  const isTuned = plan.stages.some(({ addsTuning }) => addsTuning);
  if (report.result.kl > HEAVY_NATS) {
    const cause = isTuned ? tunedDamage(plan, report, klToTuned) : plainDamage(report);
    if (cause) return `${HEAVY_DAMAGE}: ${cause}`;
  }
  const damaged = prunedRatesOf(report).filter(
    ({ kl, perplexityRatio = 1 }) =>
      kl > HEAVY_NATS && (!isTuned || Math.log(perplexityRatio) > HEAVY_NATS),
  );
  if (damaged.length === 0) return undefined;
  const each = damaged.map(({ rate, kl }) => `${rate} (KL ${kl.toFixed(2)})`).join(", ");
  return `${HEAVY_DAMAGE} at a pruning rate of ${each}. Load it at a lower rate.`;
}
