/** "Low-Rank Quantization-Aware Training for LLMs". */
import { product, sum } from "../../numbers";
import { gptqBytes, reported } from "../../quantization/gptq";
import {
  bitsPerWeight,
  inBlock,
  planQuantization,
  prepareQuantization,
  type QuantizedLinear,
} from "../../quantization/quantized-model";
import { factorValues } from "../../train/low-rank";
import { BYTES_PER_TRAINED_VALUE, planTuning } from "../../train/model-tuning";
import type { Method } from "../method";
import { withActivationTaps } from "./activations";
import { baseFormat } from "./adapted-matrix";
import { tuneByBlock } from "./by-block";
import { powersTried } from "./choose-ranges";
import { Options, settle, type Settings } from "./options";
import { tuneWholeModel } from "./whole-model";

/** Rounding a weight, and its gradient, take this many FP32 copies of it at a time. */
const COPIES_WHILE_ROUNDING = 4;
/** By default, a start from GPTQ may take this much memory, or as much as the model in FP32. */
const SMALL_BYTES = 5e8;

export function trainedValues(
  linears: readonly QuantizedLinear[],
  rank: number,
): { adapters: number; scales: number } {
  const adapters = linears.map(({ grid }) => factorValues(grid.shape, rank));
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
  const start = settings.start === "gptq" ? (settings.bits > 5 ? 4 : 2) * sum(sizes) : 0;
  return Math.ceil(start + trained + ranges + rounding);
}

export const lrQat: Method<typeof Options, Settings> = {
  name: "lr-qat",
  version: 3,
  summary:
    "Quantization-aware tuning: trains low-rank corrections inside the rounding, which vanish " +
    "into the codes.",
  options: Options,
  mainOptions: ["bits", "groupSize", "steps"],
  offers: () => [
    {
      role: "rounds",
      rungs: [8, 6, 5, 4, 3, 2].map((bits) => ({
        bits,
        symmetric: false,
        ranges: "search",
        batch: 4,
      })),
      quick: { start: "nearest" },
      trains: true,
      promise: 0.5,
    },
  ],

  plan(input, options) {
    const { layout, linears } = planQuantization(input, settle(options));
    const { blocks } = input.architecture;
    const forGptq = gptqBytes(blocks, linears);
    const settings = settle(options, forGptq <= Math.max(4 * input.parameters, SMALL_BYTES));
    const common = { options: settings, layout: withActivationTaps(layout, settings) };
    const gptq = settings.start === "gptq" ? forGptq : 0;
    if (settings.scope === "block") {
      const bytes = blocks.map((block) => workingBytes(inBlock(linears, block), settings));
      return {
        ...common,
        data: ["calibration"],
        usesParent: true,
        samplesPerStep: settings.batch,
        workingBytes: Math.max(...bytes) + gptq,
      };
    }
    return {
      ...common,
      ...planTuning(settings),
      workingBytes: workingBytes(linears, settings) + gptq,
      wholeModel: "Set scope: block to tune one block at a time.",
    };
  },

  async run(stage, settings) {
    const quantization = await prepareQuantization(stage.session, stage.input, settings);
    const tune = settings.scope === "block" ? tuneByBlock : tuneWholeModel;
    const { contents, details, fallbacks } = await tune(stage, quantization, settings);
    return {
      layout: withActivationTaps(quantization.layout, settings),
      contents,
      details: {
        bitsPerWeight: bitsPerWeight(quantization.layout),
        ...details,
        ...reported(stage, fallbacks),
      },
    };
  },
};
