import { Type, type Static } from "@sinclair/typebox";
import { blockList } from "../../stage/blocks";
import { choice } from "../../stage/options";

export const DEFAULT_SPARSITY = 0.3;

export const Options = Type.Object({
  sparsity: Type.Optional(
    Type.Number({
      exclusiveMinimum: 0,
      exclusiveMaximum: 1,
      description: `The share of the blocks' expert weights to remove. Default: ${DEFAULT_SPARSITY}.`,
    }),
  ),
  weighting: choice(["input", "output", "both", "none"], {
    default: "input",
    description:
      "Weights the error by the covariance of the inputs, of the loss's gradients at the " +
      "outputs, of both or of neither.",
  }),
  expertAxis: choice(["preserve", "compress"], {
    default: "preserve",
    description:
      "`compress` also lets the experts be mixes of fewer cores, which suits experts that are near copies.",
  }),
  rankRule: choice(["energy", "paper"], {
    default: "energy",
    description:
      "`energy` takes the ranks within the budget that keep the most of the squared norm. " +
      "`paper` takes the first that come nearest to the budget.",
  }),
  budgets: Type.Optional(
    choice(["estimated", "equal"], {
      description:
        "`estimated` gives more of the values to the projections where they save the most KL. " +
        "Default: `estimated`, unless `ranks`, `rankRule: paper` or `weighting: none` is set.",
    }),
  ),
  ranks: Type.Optional(
    Type.Array(Type.Integer({ minimum: 1 }), {
      minItems: 3,
      maxItems: 3,
      description:
        "The highest ranks of the expert, output and input axes, in place of `sparsity`.",
    }),
  ),
  blocks: blockList("The blocks to factor, counted from 0. Default: all that have experts."),
  sweeps: Type.Integer({
    minimum: 0,
    maximum: 100,
    default: 1,
    description: "The number of times that each factor is refitted to the others (HOOI sweeps).",
  }),
  floor: Type.Number({
    minimum: 1e-8,
    maximum: 1,
    default: 1e-3,
    description: "The floor on a covariance's eigenvalues, as a share of their mean.",
  }),
});

/** Settings have either `sparsity` or `ranks`. */
export type Settings = Static<typeof Options> & { blocks: number[] };

export const weighsInputs = ({ weighting }: Settings): boolean =>
  weighting === "input" || weighting === "both";
export const weighsOutputs = ({ weighting }: Settings): boolean =>
  weighting === "output" || weighting === "both";
