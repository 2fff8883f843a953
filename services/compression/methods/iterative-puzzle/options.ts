import { Type, type Static } from "@sinclair/typebox";
import { multipleOption } from "../../algorithms/pruning/channel-sets";
import { trainingOptions } from "../../algorithms/train/train";
import { choice } from "../../stage/options";

const removed = (description: string, rest: object = {}) =>
  Type.Number({ minimum: 0, exclusiveMaximum: 1, description, ...rest });
const left = (description: string) =>
  Type.Optional(Type.Number({ exclusiveMinimum: 0, maximum: 1, description }));

export const Options = Type.Object({
  sparsity: removed(
    "The least share to remove of the routed experts' parameters or, in a dense model, of the MLPs' parameters.",
    {
      default: 0.25,
    },
  ),
  activeShare: left(
    "The largest share to keep of the pruned layers' active parameters per token. Layers may then run fewer experts.",
  ),
  latencyShare: left(
    "The largest share to keep of the pruned layers' latency, as the worker measures it on the prefill of one batch.",
  ),
  stateSparsity: Type.Optional(
    removed(
      "The share to remove of each Mamba state. Default: `sparsity`, but at most 0.25 in a hybrid.",
    ),
  ),
  rounds: Type.Integer({
    minimum: 1,
    maximum: 16,
    default: 1,
    description:
      "The number of rounds. Each ranks channels, scores candidates, prunes part of the way, and distils. More rounds need more training steps.",
  }),
  ...trainingOptions,
  steps: Type.Integer({
    minimum: 0,
    maximum: 1_000_000,
    default: 200,
    description: "Training steps of distillation, over all rounds. 0 skips the recovery training.",
  }),
  rate: Type.Optional(
    Type.Number({
      exclusiveMinimum: 0,
      maximum: 1,
      description:
        "The peak learning rate. Default: lower for a wider model, and for more training steps.",
    }),
  ),
  search: choice(["program", "uniform"], {
    default: "program",
    description:
      "`uniform` gives every layer the same width and top-k, in place of the integer program.",
  }),
  ranking: choice(["contribution", "greedy"], {
    default: "contribution",
    description: "`greedy` also counts how the errors of the removed channels add up.",
  }),
  score: choice(["kl", "cosine"], {
    default: "kl",
    description:
      "How a candidate's damage is measured: by the estimated KL of the predictions, or the cosine distance of the last hidden states.",
  }),
  scoreSamples: Type.Integer({
    minimum: 1,
    default: 8,
    description: "How many of the search samples score each candidate.",
  }),
  levels: Type.Integer({
    minimum: 2,
    maximum: 64,
    default: 8,
    description: "The most widths, and the most values of top-k, that a layer chooses from.",
  }),
  multiple: multipleOption("a power of two up to 128, and at most an eighth of the width"),
});

export type Settings = Static<typeof Options> & { stateSparsity: number; rate: number };
