import { Type, type Static } from "@sinclair/typebox";
import { roundedLearningRate, shortness } from "../../algorithms/train/model-tuning";
import { trainingOptions } from "../../algorithms/train/train";
import { choice, source } from "../../stage/options";

export const Options = Type.Object({
  base: Type.Optional(
    source(
      "model",
      "The base model that was fine-tuned. After another stage, it defaults to the recipe's " +
        "model.",
    ),
  ),
  bits: Type.Integer({
    minimum: 1,
    maximum: 4,
    default: 2,
    description: "Bit width of the delta. 1 keeps only signs.",
  }),
  channels: Type.Integer({
    minimum: 0,
    default: 8,
    description:
      "The number of salient input channels in each matrix, whose delta stays in 16 bits.",
  }),
  criterion: choice(["error", "wanda", "magnitude", "random"], {
    default: "error",
    description:
      "How salient channels are chosen. `error` takes those whose quantization changes the " +
      "output most. The others are the paper's baselines.",
  }),
  start: choice(["least-squares", "largest"], {
    default: "least-squares",
    description:
      "How the scales are initialised. `largest`, the paper's, covers each row's largest " +
      "magnitude.",
  }),
  ...trainingOptions,
  loss: choice(["kl", "ce", "logits", "centred-logits"], {
    default: "kl",
    description:
      "`kl` distils from the fine-tune. `logits`, the paper's, is the squared difference of the " +
      "logits, and `centred-logits` subtracts their mean first. `ce` is supervised, on answer " +
      "tokens.",
  }),
  rate: Type.Optional(
    Type.Number({
      exclusiveMinimum: 0,
      maximum: 1,
      description:
        "The peak learning rate of the scales' logarithms. Default: higher for fewer training " +
        "steps.",
    }),
  ),
});

export type Settings = Static<typeof Options> & { rate: number };

/** The paper's initial scales are about three times too large, so they must move further. */
const LEARNING_RATES = { "least-squares": 0.005, largest: 0.03 };

export function settle(options: Static<typeof Options>): Settings {
  return {
    ...options,
    rate:
      options.rate ?? roundedLearningRate(LEARNING_RATES[options.start] * shortness(options.steps)),
  };
}
