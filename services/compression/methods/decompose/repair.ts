/** Trains a LoRA adapter beside each factored projection. The factors stay as they are. */
import { adapterOverlay } from "../../algorithms/train/adapters";
import { ModelTuning } from "../../algorithms/train/model-tuning";
import type { Parts } from "../../encodings/encoding";
import { ADAPTER_DOWN, ADAPTER_UP } from "../../encodings/kinds/adapter";
import type { Progress } from "../../progress";
import { seedFor } from "../../random";
import type { Stage } from "../../stage/method";
import { type Factors, rankFor, zeroStart } from "../../tensor/low-rank";
import { overlay } from "../../tensor/overlay";
import { decoded, type FactoredWeight } from "./factor-block";
import type { Settings } from "./options";

/** This is the paper's α / r, which is 32 / 16. */
const LORA_SCALING = 2;

/** Runs the recovery training, and returns each weight's adapter. */
export async function repair(
  stage: Stage,
  weights: readonly FactoredWeight[],
  settings: Settings,
  progress: Progress,
): Promise<{ adapters: Parts[]; details: object }> {
  const { session, input, seed } = stage;
  const tuning = await ModelTuning.open(stage, settings);
  const dense = await session.keep(weights.map(decoded));
  const frozen = weights.map(({ linear }, at) => overlay.weight(linear.weight, dense[at]));
  const parameters = await session.trainable(
    weights.flatMap(({ linear }) => {
      const shape = input.layout.matrixShape(linear);
      return zeroStart(shape, rankFor(shape, settings.adapterRank), seedFor(seed, linear.weight));
    }),
  );
  const factors = weights.map((_, at): Factors => [
    parameters[2 * at].mul(LORA_SCALING),
    parameters[2 * at + 1],
  ]);
  const overlays = [
    ...frozen,
    ...weights.map(({ linear }, at) => adapterOverlay(linear, factors[at])),
  ];

  const groups = [{ parameters, rate: settings.rate }];
  const details = await tuning.trainOrRestore(
    { overlays, groups, recomputeWeights: false },
    progress,
  );
  return {
    adapters: factors.map(([up, down]) => ({ [ADAPTER_UP]: up, [ADAPTER_DOWN]: down })),
    details,
  };
}
