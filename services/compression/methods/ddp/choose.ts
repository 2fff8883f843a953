/** Chooses the units to keep and their scales, by training or else by their activations. */
import { measureContributions, unvisitedWarning } from "../../algorithms/calibrate/contribution";
import { ModelTuning } from "../../algorithms/train/model-tuning";
import { chunksOf, sum } from "../../numbers";
import { formatPercent } from "../../quantities";
import type { Stage } from "../../stage/method";
import { Tensor } from "../../tensor/tensor";
import { type Gate, maskOverlay } from "./gates";
import { aliveIn, learnMasks, masksOf, settleScales, stepsOf } from "./learn";
import { type Settings, tuningOf } from "./options";
import { asShares, type ByUnit, removedBy, removedShares, survivors } from "./survivors";

/** Contributions only decide between masks that training has left equal. */
const TIE_BREAK = 1e-6;
/** The share of zero masks may fall this far short of the budget without a warning. */
const ZEROS_TOLERANCE = 0.05;

function warnOfShortRun(
  stage: Stage,
  zeros: Record<string, number>,
  removed: Record<string, number>,
): void {
  for (const [unit, share] of Object.entries(zeros)) {
    if (share >= removed[unit] - ZEROS_TOLERANCE) continue;
    stage.warn(
      `Training brought ${formatPercent(share)} of the ${unit}' masks to zero, of the ${formatPercent(removed[unit])} that are removed. ` +
        "The smallest masks made up the rest, so the budget is met. More training steps would choose better.",
    );
  }
}

/** Ranks each unit within its row, by its contribution to the layer's output. */
async function contributionRanks(
  stage: Stage,
  gates: readonly Gate[],
  { steps }: Settings,
): Promise<ByUnit> {
  const measured = await measureContributions(
    stage.session,
    stage.input,
    gates.map(({ reader }) => reader),
    await stage.samples("calibration"),
    stage.progress.part(0, steps > 0 ? 0.05 : 1, "calibrating"),
  );
  const unvisited = sum(measured.map((one) => one.unvisited.length));
  if (unvisited > 0 && steps === 0) stage.warn(unvisitedWarning(unvisited));
  return measured.map(({ scores }, at) =>
    scores.map((row) =>
      asShares(chunksOf(row, gates[at].unitWidth).map((unit) => Math.hypot(...unit))),
    ),
  );
}

export async function choose(
  stage: Stage,
  gates: readonly Gate[],
  settings: Settings,
): Promise<{ kept: ByUnit; masks?: ByUnit; details?: object }> {
  const order = await contributionRanks(stage, gates, settings);
  if (settings.steps === 0 || settings.sparsity === 0)
    return { kept: survivors(gates, order, settings) };
  const tuning = await ModelTuning.open(stage, tuningOf(settings), settings.loss !== "ce");
  const learning = { stage, tuning, gates, settings };
  const steps = stepsOf(settings);
  const masksEnd = 0.05 + (0.95 * steps.masks) / settings.steps;

  const logits = await learnMasks(
    learning,
    stage.progress.part(0.05, masksEnd, "learning the masks"),
  );
  const scores = logits.map((rows, gate) =>
    rows.map((row, at) => row.map((logit, unit) => logit + TIE_BREAK * order[gate][at][unit])),
  );
  const kept = survivors(gates, scores, settings);
  const zeros = removedShares(gates, (at) => aliveIn(logits[at]));
  warnOfShortRun(stage, zeros, removedBy(gates, kept));

  const ones = order.map((rows) => rows.map((row) => row.map(() => 1)));
  const lossesOf = (...variants: ByUnit[]): Promise<number[]> =>
    tuning.lossesOf(
      variants.map((variant) => gates.map((gate, at) => maskOverlay(gate, Tensor.of(variant[at])))),
    );
  const starts = [
    masksOf(logits, kept),
    masksOf(ones, kept),
    masksOf(ones, survivors(gates, order, settings)),
  ];
  const [scaled, unscaled, oneShot] = await lossesOf(...starts);
  // In a short run the penalty pulls the survivors' scales down too, and they have no time to return.
  let [masks, learned] = scaled <= unscaled ? [starts[0], scaled] : [starts[1], unscaled];
  if (steps.scales > 0) {
    const settled = await settleScales(
      learning,
      masks,
      kept,
      stage.progress.part(masksEnd, 1, "settling the scales"),
    );
    const [loss] = await lossesOf(settled);
    if (loss < learned) [masks, learned] = [settled, loss];
  }
  const { isTrainingKept, validationSamples } = tuning.verdict(oneShot, learned);
  const validationLoss = { oneShot, unscaled, learned };
  const details = { zeros, validationLoss, validationSamples, isTrainingKept };
  if (!isTrainingKept) return { kept: survivors(gates, order, settings), details };
  return { kept, masks, details };
}
