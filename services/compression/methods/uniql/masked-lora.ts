/** Trains one set of adapters for all the rates: each step cuts the model to one of them. */
import type { Linear } from "../../families/family";
import type { Rates } from "../../formats/layout";
import type { Progress } from "../../progress";
import { attributeOverlays, resizingOf, tensorsAfter, type Weights } from "../../pruning/cut";
import { leadingCuts, UNCUT } from "../../pruning/rates";
import { oriented } from "../../quantization/quantized-model";
import { seedFor } from "../../random";
import { overlay, type Overlay } from "../../tensor/overlay";
import type { Tensor } from "../../tensor/tensor";
import { rankFor, zeroStart } from "../../train/low-rank";
import { ModelTuning } from "../../train/model-tuning";
import { shuffledEpochs } from "../../train/train";
import type { Stage } from "../method";
import { repairedBiases, type ChannelMeans } from "./biases";
import type { Settings } from "./options";

/** The paper's alpha over its rank. */
const GAIN = 2;

export interface Tuned {
  /** The stage's input, with the adapters added in. */
  weights: Weights;
  changed: string[];
  /** By rate, on calibration data. */
  validationLoss?: Record<string, { before: number; after: number }>;
}

/** The adapters outlast it, but not the models that it loads. */
export async function tuneForRates(
  outer: Stage,
  rates: Rates,
  means: ChannelMeans,
  settings: Settings,
  progress: Progress,
): Promise<Tuned> {
  const { input } = outer;
  const { layout } = input;
  const stored: Weights = (name) => input.tensor(name);
  if (settings.steps === 0) return { weights: stored, changed: [] };

  const linears = layout.linears();
  const changed = linears.map(({ weight }) => weight);
  function adapted(base: Weights, factors: readonly Tensor[]): Weights {
    const merged = (linear: Linear, at: number): [string, Tensor] => {
      const change = factors[2 * at].mul(GAIN).matmul(factors[2 * at + 1]);
      return [linear.weight, base(linear.weight).cast("F32").add(oriented(linear, change))];
    };
    const all = new Map(linears.map(merged));
    return (name) => all.get(name) ?? base(name);
  }

  return outer.session.nested(async (session) => {
    const tuning = await ModelTuning.open({ ...outer, session }, settings);
    const factors = await session.trainable(
      linears.flatMap((linear) => {
        const shape = layout.matrixShape(linear);
        return zeroStart(shape, rankFor(shape, settings.rank), seedFor(outer.seed, linear.weight));
      }),
    );
    const weights = adapted((name) => tuning.model.parameter(name), factors);
    const byRate = Object.entries({ 0: UNCUT, ...rates });
    const variants = byRate.map(([, rate]): Overlay[] => {
      const cuts = leadingCuts(layout, rate);
      const tensors = new Map([
        ...changed.map((name) => [name, weights(name)] as const),
        ...tensorsAfter(layout, weights, cuts),
        ...repairedBiases(layout, weights, means, rate),
      ]);
      return [
        ...[...tensors].map(([name, value]) => overlay.weight(name, value)),
        ...cuts.flatMap((cut) => attributeOverlays(resizingOf(layout, cut))),
      ];
    });

    // Measured before a saved state is restored, when the adapters still add nothing.
    const before = await tuning.lossesOf(variants);
    const order = shuffledEpochs(variants, seedFor(outer.seed, "rates"));
    await tuning.train(
      {
        overlays: [],
        drawOverlays: () => order.next().value,
        groups: [{ parameters: factors, rate: settings.learningRate }],
        recomputeWeights: true,
      },
      progress,
    );
    const after = await tuning.lossesOf(variants);
    return {
      weights: adapted(stored, await outer.session.keep(factors.map((one) => one.detach()))),
      changed,
      validationLoss: Object.fromEntries(
        byRate.map(([rate], at) => [rate, { before: before[at], after: after[at] }]),
      ),
    };
  });
}
