/** "Low-Rank Quantization-Aware Training for LLMs". */
import { product, sum } from "../../numbers";
import {
  bitsPerWeight,
  planQuantization,
  prepareQuantization,
  type QuantizedLinear,
} from "../../quantization/quantized-model";
import type { Method } from "../method";
import { baseFormat } from "./adapted-matrix";
import { tuneByBlock } from "./by-block";
import { powersTried } from "./choose-ranges";
import { Options, settle, type Settings } from "./options";
import { tuneWholeModel } from "./whole-model";

/** Rounding a weight, and its gradient, take this many FP32 copies of it at a time. */
const COPIES_WHILE_ROUNDING = 4;
/** A value, its gradient and Adam's two moments, in FP32. */
const BYTES_PER_TRAINED_VALUE = 16;

export function trainedValues(
  linears: readonly QuantizedLinear[],
  rank: number,
): { adapters: number; scales: number } {
  const adapters = linears.map(({ grid: { shape } }) => {
    const [outputs, inputs] = shape.slice(-2);
    return product(shape.slice(0, -2)) * Math.min(rank, outputs, inputs) * (outputs + inputs);
  });
  const scales = linears.map(({ grid }) => product(grid.groupsShape));
  return { adapters: sum(adapters), scales: sum(scales) };
}

/** For projections that are trained together. */
function workingBytes(linears: readonly QuantizedLinear[], settings: Settings): number {
  const { adapters, scales } = trainedValues(linears, settings.rank);
  const sizes = linears.map(({ grid }) => product(grid.shape));
  const frozen = sum(
    linears.map(({ grid }, at) => baseFormat(settings.base, grid).bytesPerWeight * sizes[at]),
  );
  const trained = settings.steps > 0 ? frozen + BYTES_PER_TRAINED_VALUE * (adapters + scales) : 0;
  const ranges = 4 * scales * powersTried(settings).length * (settings.symmetric ? 1 : 2);
  const rounding =
    4 *
    (COPIES_WHILE_ROUNDING * Math.max(...sizes) + (settings.checkpointing ? 0 : 2 * sum(sizes)));
  return Math.ceil(trained + ranges + rounding);
}

export const lrQat: Method<typeof Options, Settings> = {
  name: "lr-qat",
  version: 2,
  summary:
    "Quantization-aware tuning: trains low-rank corrections inside the rounding, which vanish " +
    "into the codes.",
  options: Options,
  mainOptions: ["bits", "groupSize", "steps"],

  plan(input, options) {
    const settings = settle(options);
    const { layout, linears } = planQuantization(input, settings);
    const common = { options: settings, layout, samplesPerStep: settings.batch };
    if (settings.scope === "block") {
      const bytes = input.architecture.blocks.map(({ module }) =>
        workingBytes(
          linears.filter(({ linear }) => linear.weight.startsWith(`${module}.`)),
          settings,
        ),
      );
      return {
        ...common,
        data: ["calibration"],
        usesParent: true,
        workingBytes: Math.max(...bytes),
      };
    }
    return {
      ...common,
      data: settings.steps > 0 ? ["calibration", "training"] : ["calibration"],
      usesParent: settings.loss === "kl",
      trainingSamples: settings.steps * settings.batch,
      workingBytes: workingBytes(linears, settings),
      wholeModel: "Set scope: block to tune one block at a time.",
    };
  },

  async run(stage, settings) {
    const quantization = await prepareQuantization(stage.session, stage.input, settings);
    const tune = settings.scope === "block" ? tuneByBlock : tuneWholeModel;
    const { contents, details } = await tune(stage, quantization, settings);
    return {
      layout: quantization.layout,
      contents,
      details: { bitsPerWeight: bitsPerWeight(quantization), ...details },
    };
  },
};
