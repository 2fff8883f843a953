import { Type, type Static } from "@sinclair/typebox";
import { multipleOption } from "../../algorithms/pruning/channel-sets";
import { GptqOptions } from "../../algorithms/quantization/gptq";
import { gridOptions } from "../../algorithms/quantization/quantized-model";
import { roundedLearningRate, shortness } from "../../algorithms/train/model-tuning";
import { trainingOptions } from "../../algorithms/train/train";
import { InputError } from "../../errors";
import type { Layout } from "../../model/layout";
import { choice } from "../../stage/options";
import { canRotate } from "./rotation";

export const UNQUANTIZED = 16;
/** No block's pruning rate is higher than this. */
export const MOST_PRUNING_RATE = 0.85;
const LEARNING_RATE = 1e-3;
/** Errors in tied embeddings reach both the first block and every logit. */
const LEAST_TIED_BITS = 8;

export const Options = Type.Object({
  rates: Type.Array(Type.Number({ minimum: 0, maximum: MOST_PRUNING_RATE }), {
    default: [0.15, 0.25, 0.35],
    minItems: 1,
    maxItems: 16,
    description:
      "Pruning rates to prepare: the shares of the blocks' inner channels that can be pruned as " +
      "the result loads.",
  }),
  bits: Type.Integer({
    minimum: 2,
    maximum: UNQUANTIZED,
    default: 4,
    description: "Bit width of the weights, up to 8. 16 leaves them unquantized.",
  }),
  groupSize: Type.Integer({
    minimum: 0,
    default: 128,
    description: gridOptions.groupSize.description,
  }),
  tableBits: Type.Optional(
    Type.Integer({
      minimum: 2,
      maximum: UNQUANTIZED,
      description:
        "Bit width of the embeddings and LM head. Default: `bits`, but at least 8 if they are " +
        "tied.",
    }),
  ),
  ...trainingOptions,
  rank: Type.Integer({
    minimum: 1,
    maximum: 1024,
    default: 8,
    description: "The rank of the LoRA adapters, which are merged after training.",
  }),
  learningRate: Type.Optional(
    Type.Number({
      exclusiveMinimum: 0,
      maximum: 1,
      description: "The adapters' peak learning rate. Default: lower for more training steps.",
    }),
  ),
  sort: Type.Boolean({
    default: true,
    description:
      "Sorts channels by importance. Without it, they are pruned in their original order.",
  }),
  ranking: choice(["energy", "leverage"], {
    default: "energy",
    description:
      "How an MLP's channels are ranked: by the size of what each adds to the output, or by the " +
      "paper's ridge leverage scores.",
  }),
  rotate: Type.Optional(
    Type.Boolean({
      description:
        "Folds the norm weights into the linear layers, and rotates the residual stream by a " +
        "Hadamard matrix. It unties a tied LM head. Default: on when quantizing a model with RMS " +
        "norms and an untied LM head.",
    }),
  ),
  temperature: Type.Number({
    exclusiveMinimum: 0,
    default: 0.1,
    description:
      "The lower it is, the more is pruned from the blocks that change the residual stream " +
      "least.",
  }),
  ridge: Type.Number({
    exclusiveMinimum: 0,
    default: 1,
    description: "The ridge λ of the leverage scores, for sums over 2,048 tokens.",
  }),
  multiple: multipleOption("a power of two up to 128, and at most an eighth of the width"),
  headMultiple: Type.Optional(
    Type.Integer({
      minimum: 2,
      multipleOf: 2,
      description:
        "The same as `multiple`, for head dimensions and Mamba states. Default: up to 8.",
    }),
  ),
  ...GptqOptions.properties,
});

export type Settings = Static<typeof Options> & {
  tableBits: number;
  learningRate: number;
  rotate: boolean;
};

export function settle(input: Layout, options: Static<typeof Options>): Settings {
  const isQuantized = options.bits !== UNQUANTIZED;
  for (const field of ["bits", "tableBits"] as const) {
    const bits = options[field] ?? UNQUANTIZED;
    if (bits > 8 && bits < UNQUANTIZED)
      throw new InputError("Use 2 to 8, or 16 for no quantization.", field);
  }
  if (!isQuantized && (options.tableBits ?? UNQUANTIZED) !== UNQUANTIZED)
    throw new InputError("With bits: 16, nothing is quantized. Leave this out.", "tableBits");
  if (options.rotate && !canRotate(input))
    throw new InputError(
      "This model's norms subtract a mean, which a rotation would change. Leave this out.",
      "rotate",
    );
  const { tied } = input.architecture;
  const { rotate = isQuantized && canRotate(input) && !tied } = options;
  return {
    ...options,
    rates: [...new Set(options.rates)].sort((a, b) => a - b),
    rotate,
    tableBits: options.tableBits ?? Math.max(options.bits, tied && !rotate ? LEAST_TIED_BITS : 0),
    learningRate:
      options.learningRate ??
      roundedLearningRate(LEARNING_RATE * Math.min(shortness(options.steps), 1)),
  };
}
