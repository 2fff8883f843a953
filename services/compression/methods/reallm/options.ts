import { Type, type Static } from "@sinclair/typebox";
import { roundedLearningRate } from "../../algorithms/train/model-tuning";
import { trainingOptions } from "../../algorithms/train/train";
import { InputError } from "../../errors";
import { choice } from "../../stage/options";

const VECTOR_LENGTHS = [4, 2, 1];
const MOST_CODE_BITS = 8;
const MOST_DEFAULT_BLOCK_STEPS = 40;

export const Options = Type.Object({
  bits: Type.Integer({
    minimum: 2,
    maximum: 8,
    default: 2,
    description:
      "Bits of code per weight. The report gives the true figure, with factors, scales and " +
      "codebooks.",
  }),
  rank: Type.Optional(
    Type.Integer({
      minimum: 0,
      maximum: 1024,
      description:
        "The rank of the 16-bit factors. Default: a 64th of the hidden size, and at least 4.",
    }),
  ),
  vectorLength: Type.Optional(
    Type.Integer({
      minimum: 1,
      maximum: 4,
      description:
        "The number of weights that share a code: 1, 2 or 4. Default: the most whose code fits in " +
        "a byte.",
    }),
  ),
  permute: choice(["always", "auto", "never"], {
    default: "always",
    description:
      "Whether the residual's columns are permuted within each strip of rows. `auto` does it " +
      "where that helps more than spending its bits on codes, so the result may be smaller than " +
      "planned.",
  }),
  rounds: Type.Integer({
    minimum: 1,
    maximum: 100,
    default: 1,
    description: "The most rounds of fitting the low-rank factors and the codes in alternation.",
  }),
  autoencoder: Type.Boolean({
    default: false,
    description:
      "Also fits a small network to each residual, and keeps it where it beats the codebook. Slow.",
  }),
  autoencoderSteps: Type.Integer({
    minimum: 1,
    maximum: 1_000_000,
    default: 1000,
    description: "Training steps for each weight's autoencoder.",
  }),
  ...trainingOptions,
  blockSteps: Type.Optional(
    Type.Integer({
      minimum: 0,
      maximum: 1_000_000,
      description: `Training steps for each block, before end-to-end training. Default: \`steps\`, up to ${MOST_DEFAULT_BLOCK_STEPS}.`,
    }),
  ),
  rate: Type.Optional(
    Type.Number({
      exclusiveMinimum: 0,
      maximum: 1,
      description:
        "The low-rank factors' peak learning rate, relative to the RMS of their entries. Default: " +
        "higher for fewer bits.",
    }),
  ),
  blockRate: Type.Optional(
    Type.Number({
      exclusiveMinimum: 0,
      maximum: 1,
      description: "The same learning rate for block-by-block training.",
    }),
  ),
});

export type Settings = Required<Static<typeof Options>>;

export function settle(options: Static<typeof Options>, hiddenSize: number): Settings {
  const fitting = VECTOR_LENGTHS.filter((length) => length * options.bits <= MOST_CODE_BITS);
  const { vectorLength = fitting[0] } = options;
  if (!fitting.includes(vectorLength)) {
    throw new InputError(
      `A code has at most ${MOST_CODE_BITS} bits, for 1, 2 or 4 weights. At ${options.bits} bits, use ${fitting.join(" or ")}.`,
      "vectorLength",
    );
  }
  return {
    ...options,
    vectorLength,
    rank: options.rank ?? Math.max(4, Math.round(hiddenSize / 64)),
    blockSteps: options.blockSteps ?? Math.min(options.steps, MOST_DEFAULT_BLOCK_STEPS),
    // More bits leave less error to repair.
    rate: options.rate ?? roundedLearningRate(0.008 * 2 ** (2 - options.bits)),
    blockRate: options.blockRate ?? roundedLearningRate(0.03 * 2 ** (2 - options.bits)),
  };
}
