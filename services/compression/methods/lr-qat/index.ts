/**
 * "Low-Rank Quantization-Aware Training for LLMs"
 * https://arxiv.org/abs/2406.06385
 */
import { fisherBytes } from "../../algorithms/quantization/fisher-factors";
import { reportFallbacks } from "../../algorithms/quantization/gptq-fallbacks";
import { gptqBytes } from "../../algorithms/quantization/gptq-model";
import {
  bitsPerWeight,
  fallbackWarnings,
  inBlock,
  planQuantization,
  prepareQuantization,
  type QuantizedLinear,
} from "../../algorithms/quantization/quantized-model";
import { BYTES_PER_TRAINED_VALUE, planTuning } from "../../algorithms/train/model-tuning";
import type { Block } from "../../families/architecture";
import { largest, product, sum } from "../../numbers";
import type { Method, StagePlan } from "../../stage/method";
import { counted, gridPhrase, withTraining } from "../../stage/wording";
import { factorValues } from "../../tensor/low-rank";
import { withActivationQuantizers } from "./activations";
import { baseFormat } from "./adapted-matrix";
import { tuneByBlock } from "./by-block";
import { powersTried } from "./choose-ranges";
import { defaultBase, Options, type Settings, settle, UNQUANTIZED } from "./options";
import { tuneWholeModel } from "./whole-model";

/** Fake-quantizing a weight, with its gradient, takes this many FP32 copies of it at a time. */
const COPIES_WHILE_QUANTIZING = 4;
/** By default, a start from GPTQ may take this much memory, or as much as the model in FP32. */
const SMALL_BYTES = 5e8;
/** With fewer weights to quantize, `lowMemory` would save less than the runtime itself takes. */
const MANY_WEIGHTS = 1e8;

export function trainedValues(
  linears: readonly QuantizedLinear[],
  rank: number,
): { adapters: number; scales: number } {
  const adapters = linears.map(({ grid }) => factorValues(grid.shape, rank));
  const scales = linears.map(({ grid }) => product(grid.groupsShape));
  return { adapters: sum(adapters), scales: sum(scales) };
}

/** Estimates the peak memory of range search, GPTQ and training for layers trained together. */
function memoryOf(
  blocks: readonly Block[],
  linears: readonly QuantizedLinear[],
  settings: Settings,
): Required<Pick<StagePlan<Settings>, "workingBytes" | "sharded">> {
  const { adapters, scales } = trainedValues(linears, settings.rank);
  const bytesIn = (base: Settings["base"], some = linears): number =>
    sum(some.map(({ grid }) => baseFormat(base, grid).bytesPerWeight * product(grid.shape)));
  const ranges = 4 * scales * (settings.symmetric ? 1 : 2);
  const quantizing = COPIES_WHILE_QUANTIZING * largest(linears, (one) => bytesIn("float32", [one]));
  const searching = ranges * (powersTried(settings).length + 1) + quantizing;

  const isGptq = settings.start === "gptq";
  const start = isGptq ? bytesIn(defaultBase(settings.bits)) : 0;
  const factors = settings.hessian === "fisher" ? fisherBytes(blocks, linears) : 0;
  const starting = ranges + (isGptq ? gptqBytes(blocks, linears) + factors : 0);

  const isBaseTheStart = isGptq && settings.base === defaultBase(settings.bits);
  const frozenBytes = start + (isBaseTheStart || settings.steps === 0 ? 0 : bytesIn(settings.base));
  // The backward pass reads each quantized weight and the quantizer's input.
  const ofBlock = largest(blocks, (block) => bytesIn("float32", inBlock(linears, block)));
  const kept = 2 * (settings.lowMemory ? ofBlock : settings.checkpointing ? 0 : bytesIn("float32"));
  const trained = BYTES_PER_TRAINED_VALUE * (adapters + scales);
  const training = settings.steps > 0 ? ranges + trained + quantizing + kept : 0;
  return {
    workingBytes: Math.ceil(Math.max(searching, start + starting, frozenBytes + training)),
    sharded: { frozenBytes, workingBytes: Math.ceil(Math.max(searching, starting, training)) },
  };
}

export const lrQat: Method<typeof Options, Settings> = {
  name: "lr-qat",
  version: 3,
  summary:
    "Quantization-aware training with low-rank adapters inside the quantizer, which are " +
    "merged into the integer codes.",
  options: Options,
  mainOptions: ["bits", "groupSize", "steps"],

  plan(input, options) {
    const { layout, linears } = planQuantization(input, settle(options));
    const { blocks } = input.architecture;
    const forGptq = gptqBytes(blocks, linears);
    const settings = settle(options, {
      affordsGptq: forGptq <= Math.max(4 * input.parameters, SMALL_BYTES),
      isLarge: sum(linears.map(({ grid }) => product(grid.shape))) > MANY_WEIGHTS,
    });
    const common = {
      options: settings,
      layout: withActivationQuantizers(layout, settings),
      warnings: fallbackWarnings(
        linears.map((one) => ({ ...one, format: settings.format ?? "int" })),
      ),
    };
    if (settings.scope === "block") {
      const bytes = blocks.map(
        (block) => memoryOf([block], inBlock(linears, block), settings).workingBytes,
      );
      return {
        ...common,
        data: ["calibration"],
        usesParent: true,
        samplesPerStep: settings.batch,
        workingBytes: Math.max(...bytes),
      };
    }
    return {
      ...common,
      ...planTuning(settings),
      ...memoryOf(blocks, linears, settings),
      lowMemory: settings.lowMemory,
      wholeModel: "Set scope: block to train one block at a time.",
    };
  },

  async run(stage, settings) {
    const quantization = await prepareQuantization(stage.session, stage.input, settings);
    const tune = settings.scope === "block" ? tuneByBlock : tuneWholeModel;
    const { contents, details, fallbacks } = await tune(stage, quantization, settings);
    return {
      layout: withActivationQuantizers(quantization.layout, settings),
      contents,
      details: {
        bitsPerWeight: bitsPerWeight(quantization.layout),
        ...details,
        ...reportFallbacks(stage, fallbacks),
      },
    };
  },

  describe(settings) {
    const { activationBits, kvBits, scope, steps } = settings;
    const parts = [
      `the weights to ${gridPhrase(settings)}`,
      activationBits < UNQUANTIZED && `the activations to ${activationBits} bits`,
      settings.activations && "the activations to INT8",
      kvBits < UNQUANTIZED && `the KV cache to ${kvBits} bits`,
    ];
    const done = `Quantized ${parts.filter(Boolean).join(", and ")}.`;
    return scope === "block" && steps > 0
      ? `${done} Trained each block for ${counted(steps, "step")} to match the original model.`
      : withTraining(done, "the quantized model", settings);
  },
};
