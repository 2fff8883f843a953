/**
 * Masked LoRA trains one set of adapters, at a randomly drawn pruning rate in each training step.
 */
import { adapterOverlay } from "../../algorithms/train/adapters";
import { ModelTuning } from "../../algorithms/train/model-tuning";
import { shuffledEpochs } from "../../algorithms/train/train";
import { oriented } from "../../checkpoint/matrices";
import type { Linear } from "../../families/architecture";
import {
  attributeOverlays,
  type Cut,
  resizingOf,
  tensorsAfter,
  type Weights,
} from "../../model/cut";
import type { Layout, PreparedRate, PreparedRates } from "../../model/layout";
import { leadingCuts, UNCUT } from "../../model/pruning-rates";
import { selected } from "../../model/selection";
import { mean } from "../../numbers";
import type { Progress } from "../../progress";
import { seedFor } from "../../random";
import type { Stage } from "../../stage/method";
import { type Factors, rankFor, zeroStart } from "../../tensor/low-rank";
import { overlay, type Overlay } from "../../tensor/overlay";
import type { Tensor } from "../../tensor/tensor";
import { type ChannelMeans, repairedBiases } from "./biases";
import type { Settings } from "./options";

/** This is the paper's LoRA α / r. */
const ADAPTER_SCALE = 2;

export interface Tuned {
  /** These are the projections' weights with their adapters merged. */
  merged: Map<string, Tensor>;
  /** The loss is measured on calibration data, at each pruning rate. */
  details?: object;
}

type AdapterOf = (linear: Linear) => Factors;

/** `values` are each projection's two factors, in the layout's order. */
function adaptersIn(layout: Layout, values: readonly Tensor[]): AdapterOf {
  const places = new Map(layout.linears().map(({ weight }, at) => [weight, 2 * at]));
  return ({ weight }) => {
    const at = places.get(weight) ?? NaN;
    return [values[at].mul(ADAPTER_SCALE), values[at + 1]];
  };
}

function mergedWeights(
  linears: readonly Linear[],
  base: Weights,
  adapterOf: AdapterOf,
): Map<string, Tensor> {
  const merged = linears.map((linear) => {
    const [up, down] = adapterOf(linear);
    return [
      linear.weight,
      base(linear.weight)
        .cast("F32")
        .add(oriented(linear, up.matmul(down))),
    ] as const;
  });
  return new Map(merged);
}

/** Prunes the adapter's factor on each pruned axis to the same channels as the projection. */
function cutFactors(
  layout: Layout,
  linear: Linear,
  factors: Factors,
  cuts: readonly Cut[],
): Factors {
  const cut = [...factors];
  for (const { coupling, kept } of cuts) {
    for (const member of coupling.members.filter(({ tensor }) => tensor === linear.weight)) {
      const side = linear.transposed ? 1 - member.dimension : member.dimension;
      cut[side] = selected(
        cut[side],
        2,
        { ...member, dimension: side },
        layout.sizesOf(coupling),
        kept,
      );
    }
  }
  return [cut[0], cut[1]];
}

/**
 * Adapters run beside their weights, so no weight gradient is formed. Only the adapters of expert
 * tensors are merged.
 */
function overlaysAt(
  layout: Layout,
  base: Weights,
  adapterOf: AdapterOf,
  means: ChannelMeans,
  pruningRate: PreparedRate,
): Overlay[] {
  const cuts = leadingCuts(layout, pruningRate);
  const [expertTensors, single] = [true, false].map((isExpertTensor) =>
    layout.linears().filter((one) => Boolean(one.isExpertTensor) === isExpertTensor),
  );
  const merged = mergedWeights(expertTensors, base, adapterOf);
  const tensors = new Map([
    ...merged,
    ...tensorsAfter(layout, (name) => merged.get(name) ?? base(name), cuts),
    ...repairedBiases(layout, base, means, pruningRate, adapterOf),
  ]);
  return [
    ...[...tensors].map(([name, value]) => overlay.weight(name, value)),
    ...cuts.flatMap((cut) => attributeOverlays(resizingOf(layout, cut))),
    ...single.map((linear) =>
      adapterOverlay(linear, cutFactors(layout, linear, adapterOf(linear), cuts)),
    ),
  ];
}

/** The adapters stay in memory after this returns, and the models that it loads are freed. */
export async function trainMaskedLora(
  outer: Stage,
  pruningRates: PreparedRates,
  means: ChannelMeans,
  settings: Settings,
  progress: Progress,
): Promise<Tuned> {
  const { input } = outer;
  const { layout } = input;
  if (settings.steps === 0) return { merged: new Map() };

  return outer.session.nested(async (session) => {
    const tuning = await ModelTuning.open({ ...outer, session }, settings);
    const factors = await session.trainable(
      layout.linears().flatMap((linear) => {
        const shape = layout.matrixShape(linear);
        return zeroStart(shape, rankFor(shape, settings.rank), seedFor(outer.seed, linear.weight));
      }),
    );
    const byPruningRate = Object.entries({ 0: UNCUT, ...pruningRates });
    const loaded: Weights = (name) => tuning.model.parameter(name);
    const variants = byPruningRate.map(([, pruningRate]) =>
      overlaysAt(layout, loaded, adaptersIn(layout, factors), means, pruningRate),
    );

    // The loss is measured before a saved state is restored, while the adapters still add nothing.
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
    const validationLoss = Object.fromEntries(
      byPruningRate.map(([name], at) => [name, { before: before[at], after: after[at] }]),
    );
    const details = { ...tuning.verdict(mean(before), mean(after)), validationLoss };
    if (!details.isTrainingKept) return { merged: new Map(), details };
    const trained = await outer.session.keep(factors.map((one) => one.detach()));
    const weights: Weights = (name) => input.tensor(name);
    return {
      merged: mergedWeights(layout.linears(), weights, adaptersIn(layout, trained)),
      details,
    };
  });
}
