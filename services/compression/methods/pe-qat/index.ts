/**
 * "PE-QAT: Parameter-Efficient Quantization-Aware Training for Large Language Models"
 * https://aclanthology.org/2026.acl-srw.63/
 */
import { measurePeaks, type Peaks } from "../../algorithms/quantization/half-precision";
import {
  bitsPerWeight,
  inBlock,
  planQuantization,
  type Quantization,
  type QuantizedLinear,
} from "../../algorithms/quantization/quantized-model";
import {
  BYTES_PER_TRAINED_VALUE,
  ModelTuning,
  planTuning,
} from "../../algorithms/train/model-tuning";
import type { Bars } from "../../charts";
import { matrixOf } from "../../checkpoint/matrices";
import { InputError } from "../../errors";
import type { Layout } from "../../model/layout";
import { mean, product, sum } from "../../numbers";
import { seedFor } from "../../random";
import type { Method } from "../../stage/method";
import { gridPhrase, withTraining } from "../../stage/wording";
import { factorValues } from "../../tensor/low-rank";
import type { Session } from "../../tensor/session";
import type { Tensor } from "../../tensor/tensor";
import { measurePercentiles } from "./calibrate";
import { Options, type Settings, settle } from "./options";
import { storedQuantizer } from "./quantizer";
import { SmoothedProjection } from "./smoothed-projection";

/** Merging, smoothing and quantizing a weight, with gradients, take this many FP32 copies of it. */
const COPIES_WHILE_QUANTIZING = 8;

type Trained = QuantizedLinear & { projection: SmoothedProjection; P: Tensor };

function quantizationOf(input: Layout, settings: Settings, peaks?: Peaks): Quantization {
  if (settings.thresholds === "tensor" && input.linears().some((one) => one.isExpertTensor)) {
    throw new InputError(
      "vLLM has no static INT8 kernel for experts. Use lr-qat, with activations: int8.",
      "thresholds",
    );
  }
  const { layout, linears } = planQuantization(input, { ...settings, symmetric: true }, peaks);
  const hooks = linears.map(
    ({ linear, grid }) => [linear.weight, storedQuantizer(grid.shape, settings)] as const,
  );
  return { layout: layout.withActivationHooks(new Map(hooks)), linears };
}

export function trainedValues(
  linears: readonly QuantizedLinear[],
  rank: number,
): { adapters: number; channels: number } {
  const shapes = linears.map(({ grid }) => grid.shape);
  return {
    adapters: sum(shapes.map((shape) => factorValues(shape, rank))),
    channels: sum(shapes.map((shape) => product(shape.with(-2, 1)))),
  };
}

/**
 * Charts each block's geometric mean of s_smooth · α_clip / P: learned over calibrated clipping.
 */
async function clippingChart(
  session: Session,
  layout: Layout,
  all: readonly Trained[],
): Promise<Bars> {
  const { blocks } = layout.architecture;
  const learned: number[] = [];
  for (const block of blocks) {
    const logarithms = await session.fetch(
      inBlock(all, block).map(({ projection, P }) => {
        const { smoothing, threshold } = projection.quantizer();
        return smoothing.mul(threshold).div(P).log().mean();
      }),
    );
    learned.push(Math.exp(mean(logarithms.map(({ values }) => values[0]))));
  }
  return {
    kind: "bars",
    id: "clipping",
    title: "Activation clipping thresholds",
    note:
      "Relative to the calibrated percentile. Below 1, more is clipped and the rest is " +
      "quantized more finely.",
    x: "Block",
    y: "Relative threshold",
    categories: blocks.map((_, index) => String(index)),
    bars: { Learned: learned },
  };
}

export const peQat: Method<typeof Options, Settings> = {
  name: "pe-qat",
  version: 1,
  summary:
    "Quantizes weights and activations (W4A4), with quantization-aware training of adapters, " +
    "smoothing factors and clipping thresholds.",
  options: Options,
  mainOptions: ["bits", "activationBits", "steps"],

  plan(input, options) {
    const settings = settle(options);
    const { layout, linears } = quantizationOf(input, settings);
    const { adapters, channels } = trainedValues(linears, settings.rank);
    const largest = Math.max(...linears.map(({ grid }) => product(grid.shape)));
    return {
      ...planTuning(settings),
      options: settings,
      layout,
      workingBytes:
        BYTES_PER_TRAINED_VALUE * (adapters + 2 * channels) + 4 * COPIES_WHILE_QUANTIZING * largest,
      wholeModel:
        "Use lr-qat with scope: block and activationBits, which trains one block at a time.",
    };
  },

  async run(stage, settings) {
    const { session, input, progress } = stage;
    const quantization = quantizationOf(input.layout, settings, await measurePeaks(session, input));
    const tuning = await ModelTuning.open(stage, settings);
    const calibrating = progress.part(0, settings.steps > 0 ? 0.1 : 1, "calibrating");
    const percentiles = await measurePercentiles(stage, tuning.model, settings, calibrating);

    const all: Trained[] = [];
    for (const [at, target] of quantization.linears.entries()) {
      const { weight, sharesInputWith } = target.linear;
      const start = {
        matrix: matrixOf(target.linear, tuning.model.parameter(weight)),
        P: percentiles[at],
        sharing: all.find(({ linear }) => linear.weight === sharesInputWith)?.projection,
      };
      const projection = await SmoothedProjection.create(
        session,
        target,
        start,
        settings,
        seedFor(stage.seed, weight),
      );
      all.push({ ...target, projection, P: start.P });
    }
    const projections = all.map(({ projection }) => projection);

    let details = {};
    if (settings.steps > 0) {
      const overlays = projections.flatMap((one) => one.overlays());
      const groups = [
        { parameters: projections.flatMap((one) => one.adapters), rate: settings.rate },
        {
          parameters: [...new Set(projections.flatMap((one) => one.logarithms))],
          rate: settings.rate * settings.rateMultiplier,
        },
      ];
      details = await tuning.trainOrRestore(
        { overlays, groups, recomputeWeights: true },
        progress.part(0.1, 0.97, "training"),
      );
    }
    progress.draw(await clippingChart(session, input.layout, all));
    return {
      layout: quantization.layout,
      contents: new Map(projections.flatMap((one) => one.contents())),
      details: { bitsPerWeight: bitsPerWeight(quantization.layout), ...details },
    };
  },

  describe(settings) {
    const done = `Quantized the weights to ${gridPhrase(settings)}, and the activations to ${settings.activationBits} bits.`;
    return withTraining(done, "the quantized model", settings);
  },
};
