import { Type, type Static } from "@sinclair/typebox";
import { roundedLearningRate, shortness } from "../../algorithms/train/model-tuning";
import { trainingOptions } from "../../algorithms/train/train";
import { InputError } from "../../errors";
import { LayerPattern } from "../../families/layer-patterns";
import type { Layout } from "../../model/layout";
import { choice } from "../../stage/options";

export const Options = Type.Object({
  mode: choice(["lora", "full"], {
    default: "lora",
    description:
      "`lora` trains adapters beside the weights. `full` trains the weights themselves and, of " +
      "quantized ones, the scales.",
  }),
  ...trainingOptions,
  loss: Type.Optional(
    choice(["kl", "ce"], {
      description:
        "`kl` distils from the original model. `ce` is supervised, on answer tokens. " +
        "Default: `ce` in a first stage, and `kl` after another.",
    }),
  ),
  rate: Type.Optional(
    Type.Number({
      exclusiveMinimum: 0,
      maximum: 1,
      description:
        "The peak learning rate. Default: higher for fewer training steps, and for `lora`.",
    }),
  ),
  length: Type.Optional(
    Type.Integer({
      minimum: 2,
      description: "The sequence length for this stage. Default: the training data's.",
    }),
  ),
  runs: Type.Integer({
    minimum: 1,
    maximum: 16,
    default: 1,
    description:
      "Trains this many times from the same start, on other samples, and averages the weights.",
  }),
  rank: Type.Integer({
    minimum: 1,
    maximum: 1024,
    default: 8,
    description: "For `lora`: the rank of the adapters.",
  }),
  alpha: Type.Optional(
    Type.Number({
      exclusiveMinimum: 0,
      description:
        "For `lora`: the adapters' product is multiplied by alpha / rank. Default: twice the rank.",
    }),
  ),
  layers: Type.Array(LayerPattern, {
    default: ["*"],
    minItems: 1,
    maxItems: 256,
    description: "For `lora`: the block projections that get an adapter.",
  }),
  merge: Type.Boolean({
    default: false,
    description:
      "For `lora`: adds the adapters into unquantized weights, which leaves a stock checkpoint.",
  }),
  freezeEmbeddings: Type.Boolean({
    default: false,
    description: "For `full`: freezes the embeddings and the LM head.",
  }),
});

export type Settings = Required<Omit<Static<typeof Options>, "length">> & { length?: number };

const LEARNING_RATES = { lora: 1e-3, full: 1e-4 };

export function settle(input: Layout, options: Static<typeof Options>, isFirst: boolean): Settings {
  const { positions } = input.architecture;
  if (options.length !== undefined && options.length > positions) {
    throw new InputError(
      `The model reads at most ${positions} tokens. Use that many, or fewer.`,
      "length",
    );
  }
  return {
    ...options,
    loss: options.loss ?? (isFirst ? "ce" : "kl"),
    alpha: options.alpha ?? 2 * options.rank,
    rate:
      options.rate ??
      roundedLearningRate(LEARNING_RATES[options.mode] * Math.min(shortness(options.steps), 1)),
  };
}
