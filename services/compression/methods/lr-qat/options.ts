import { Type, type Static } from "@sinclair/typebox";
import { fixedByActivations } from "../../algorithms/quantization/activations";
import { HESSIAN_DESCRIPTION, HESSIANS } from "../../algorithms/quantization/gptq";
import { fixedByFormat, gridOptions } from "../../algorithms/quantization/quantized-model";
import { roundedLearningRate, shortness } from "../../algorithms/train/model-tuning";
import { trainingOptions } from "../../algorithms/train/train";
import { GGML_FORMATS } from "../../encodings";
import { InputError } from "../../errors";
import { choice } from "../../stage/options";

/** At this bit width, activations are not quantized. */
export const UNQUANTIZED = 16;

export const Options = Type.Object({
  ...gridOptions,
  symmetric: Type.Optional(
    Type.Boolean({ description: "Whether grids have no zero point. Default: all but 2 bits." }),
  ),
  // A default would enter the key of saved states, and those of earlier releases would not be found.
  format: Type.Optional(
    choice(["int", ...GGML_FORMATS], {
      description:
        "Integers by default, or one of llama.cpp's types, which sets `bits`, `groupSize` and `ranges`.",
    }),
  ),
  ranges: Type.Optional(
    choice(["fit", "auto", "search", "minmax"], {
      description:
        "How clipping ranges are chosen. `fit` weighs each error by GPTQ's Hessian, and allows " +
        "negative scales. `search` minimises the quantization error at `rangePower`. `auto` tries " +
        "min-max and six powers, and keeps the one with the least loss on calibration data. " +
        "Default: `fit` for a start from GPTQ below 8 bits, and otherwise `auto`.",
    }),
  ),
  rangePower: Type.Number({
    minimum: 1,
    maximum: 8,
    default: 3,
    description: "The p of the Lp quantization error that `ranges: search` minimises.",
  }),
  start: Type.Optional(
    choice(["nearest", "gptq"], {
      description:
        "The codes that training starts from. Default: `gptq` where the whole model is trained, and memory allows.",
    }),
  ),
  hessian: Type.Optional(
    choice(HESSIANS, {
      description: `For \`start: gptq\`. ${HESSIAN_DESCRIPTION} Default: \`inputs\`.`,
    }),
  ),
  activationBits: Type.Integer({
    minimum: 2,
    maximum: UNQUANTIZED,
    default: UNQUANTIZED,
    description:
      "Bit width of each linear layer's inputs and of the queries, quantized per token. 16 " +
      "leaves them unquantized.",
  }),
  activations: Type.Optional(
    choice(["int8"], {
      description:
        "Trains for vLLM's INT8 W8A8, in place of `activationBits`. It sets the weights' grid to match.",
    }),
  ),
  kvBits: Type.Optional(
    Type.Integer({
      minimum: 2,
      maximum: UNQUANTIZED,
      description: "Bit width of the KV cache. Default: `activationBits`.",
    }),
  ),
  base: Type.Optional(
    choice(["fixed", "integer", "float16", "bfloat16", "float32"], {
      description:
        "The format of the frozen weights in training. Default: `float16`; above 5 bits, " +
        "`float32`.",
    }),
  ),
  rank: Type.Integer({
    minimum: 0,
    maximum: 1024,
    default: 32,
    description: "The rank of the adapters. 0 trains only the scales.",
  }),
  alpha: Type.Number({
    exclusiveMinimum: 0,
    default: 1,
    description: "The adapters' product is multiplied by alpha / rank.",
  }),
  ...trainingOptions,
  scope: choice(["model", "block"], {
    default: "model",
    description:
      "`model` trains every block together, and needs the whole model in memory. `block` trains " +
      "each in turn, for `steps` training steps, to match the original model's outputs on the " +
      "calibration data.",
  }),
  rate: Type.Optional(
    Type.Number({
      minimum: 0,
      maximum: 10,
      description:
        "The adapters' peak learning rate. Default: higher for fewer training steps, and for " +
        "`ce`.",
    }),
  ),
  scaleRate: Type.Optional(
    Type.Number({
      minimum: 0,
      maximum: 1,
      description:
        "The peak learning rate of the scales' logarithms; 0 freezes them. Default: higher for " +
        "fewer training steps and fewer bits.",
    }),
  ),
  checkpointing: Type.Boolean({
    default: true,
    description: "Recomputes the quantized weights in the backward pass, to save memory.",
  }),
  lowMemory: Type.Optional(
    Type.Boolean({
      description:
        "For `scope: model`: reads the unquantized weights from their files in each pass, and " +
        "recomputes each block's activations. The result is the same. Default: on if it quantizes over 100 million weights.",
    }),
  ),
});

export type Settings = Required<
  Omit<Static<typeof Options>, "format" | "activations" | "hessian">
> & {
  hessian?: (typeof HESSIANS)[number];
  format?: string;
  activations?: "int8";
};

/**
 * Adam moves an entry by at most about the learning rate times the training steps, and no code
 * changes until the adapters reach half a grid spacing. So longer runs get lower learning rates.
 */
function defaultLearningRates({ steps, bits, loss }: Static<typeof Options>): {
  rate: number;
  scaleRate: number;
} {
  return {
    // Distillation only repairs quantization error. Supervised training moves the model further.
    rate: roundedLearningRate((loss === "kl" ? 0.025 : 0.05) * shortness(steps)),
    // A finer grid leaves less error for a scale to repair, and a scale can add just as much.
    scaleRate: roundedLearningRate(0.003 * shortness(steps) * 2 ** (3 - bits)),
  };
}

/**
 * The paper's fixed-point format puts many weights exactly on a rounding tie. The smallest update
 * flips them all, following its signs, which is a large change that no learning rate controls. More
 * precise formats have few ties.
 */
export function defaultBase(bits: number): "float16" | "float32" {
  return bits > 5 ? "float32" : "float16";
}

export function settle(
  asked: Static<typeof Options>,
  { affordsGptq = true, isLarge = false } = {},
): Settings {
  const given = { ...asked, ...fixedByActivations(asked) };
  if (
    given.activations &&
    Math.min(given.activationBits, given.kvBits ?? UNQUANTIZED) < UNQUANTIZED
  )
    throw new InputError(
      "It takes the place of activationBits and kvBits. Leave those out.",
      "activations",
    );
  const { format = "int" } = given;
  const isInteger = format === "int";
  const options = isInteger
    ? given
    : { ...given, ...fixedByFormat({ ...given, format }), ranges: "search" as const };
  const { bits, steps, rank } = options;
  const defaults = defaultLearningRates(options);
  const start =
    options.start ?? (steps > 0 && options.scope === "model" && affordsGptq ? "gptq" : "nearest");
  const settings: Settings = {
    ...options,
    symmetric: options.symmetric ?? bits > 2,
    start,
    ranges: options.ranges ?? (start === "gptq" && bits < 8 ? "fit" : "auto"),
    lowMemory: options.lowMemory ?? (isLarge && options.checkpointing && options.scope === "model"),
    kvBits: options.kvBits ?? options.activationBits,
    base: options.base ?? defaultBase(bits),
    rate: options.rate ?? defaults.rate,
    scaleRate: options.scaleRate ?? defaults.scaleRate,
  };
  if (settings.ranges === "fit" && start !== "gptq")
    throw new InputError("fit needs GPTQ's Hessians. Set start: gptq, or use auto.", "ranges");
  if (settings.hessian === "fisher" && (start !== "gptq" || settings.scope !== "model"))
    throw new InputError(
      "fisher needs start: gptq and scope: model. Set those, or use inputs.",
      "hessian",
    );
  if (settings.scope === "block" && settings.loss !== "kl") {
    throw new InputError(
      "A block has no logits to supervise. Use scope: model, or leave this out.",
      "loss",
    );
  }
  if (settings.base === "fixed" && bits === 8) {
    throw new InputError("At 8 bits, fixed point has no bit for a fraction. Use float16.", "base");
  }
  if (!isInteger && ["fixed", "integer"].includes(settings.base)) {
    throw new InputError(`${settings.base} is for format: int. Use float16.`, "base");
  }
  if (steps > 0 && (rank === 0 || settings.rate === 0) && settings.scaleRate === 0) {
    throw new InputError("With no adapters and frozen scales, nothing trains. Use 0.", "steps");
  }
  return settings;
}
