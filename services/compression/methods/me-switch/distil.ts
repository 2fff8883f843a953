/** Trains all the scales s together, so that base plus deltas predicts as the fine-tune (Eq. 3). */
import { ModelTuning } from "../../algorithms/train/model-tuning";
import { matrixOf, oriented } from "../../checkpoint/matrices";
import type { Progress } from "../../progress";
import type { Stage } from "../../stage/method";
import { overlay, type Overlay } from "../../tensor/overlay";
import { Tensor } from "../../tensor/tensor";
import type { Fitted } from "./fit";
import type { Settings } from "./options";

export async function distil(
  stage: Stage,
  fitted: readonly Fitted[],
  settings: Settings,
  progress: Progress,
): Promise<{ fitted: readonly Fitted[]; details: object }> {
  const { session } = stage;
  // The teacher is the fine-tune, which an earlier stage may have made.
  const tuning = await ModelTuning.open({ ...stage, parent: stage.input }, settings);

  const withScales: ((scales: Tensor) => Overlay)[] = [];
  for (const { linear, format, delta, channels } of fitted) {
    const rest = delta.mul(format.mask(channels));
    const weight = matrixOf(linear, tuning.model.parameter(linear.weight));
    const [quantizedPart, fixed] = await session.keep([rest, weight.sub(rest)]);
    // Quantization keeps a zero at zero, except at 1 bit, which stores only signs.
    const mask = format.bits === 1 ? format.mask(channels) : 1;
    withScales.push((scales) => {
      const matrix = fixed.add(format.fakeQuantize(quantizedPart, scales).mul(mask));
      return overlay.weight(linear.weight, oriented(linear, matrix));
    });
  }
  const overlaysOf = (all: readonly Tensor[]): Overlay[] =>
    all.map((scales, at) => withScales[at](scales));

  // Scales change by a factor, so one learning rate suits any delta and none becomes negative.
  const logarithms = await session.trainable(
    fitted.map(({ format }) => Tensor.zeros(format.shape.with(-1, 1))),
  );
  const trainedScales = fitted.map(({ scales }, at) => scales.mul(logarithms[at].exp()));
  const groups = [{ parameters: logarithms, rate: settings.rate }];
  const trained = await tuning.train(
    { overlays: overlaysOf(trainedScales), groups, recomputeWeights: true },
    progress,
  );

  const ends = await session.keep(
    trainedScales.map((scales, at) => fitted[at].format.storable(scales)),
  );
  const starts = fitted.map(({ scales }) => scales);
  const [before, after] = await tuning.lossesOf([overlaysOf(starts), overlaysOf(ends)]);
  const verdict = tuning.verdict(before, after);
  const scales = verdict.isTrainingKept ? ends : starts;
  return {
    fitted: fitted.map((one, at) => ({ ...one, scales: scales[at] })),
    details: { ...verdict, ...trained },
  };
}
