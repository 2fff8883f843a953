import { Type, type Static } from "@sinclair/typebox";
import { choice, source } from "../../stage/options";

const count = (minimum: number, maximum: number, value: number, description: string) =>
  Type.Integer({ minimum, maximum, default: value, description });

export const DEFAULT_SPARSITY = 0.25;

export const Options = Type.Object({
  sparsity: Type.Optional(
    Type.Number({
      minimum: 0,
      exclusiveMaximum: 1,
      description: `The share of the units to remove. Default: ${DEFAULT_SPARSITY}.`,
    }),
  ),
  units: Type.Optional(
    choice(["experts", "channels"], {
      description: "Whole experts, or groups of a dense MLP's channels. Default: experts if any.",
    }),
  ),
  granularity: Type.Optional(
    Type.Integer({
      minimum: 1,
      description:
        "How many experts or channels are removed together as one unit. Default: 32 channels, 256 before " +
        "llama.cpp's K types, or an expert from each of the router's groups.",
    }),
  ),
  criterion: Type.Optional(
    choice(
      ["fisher", "reconstruction", "reap", "ean", "seer", "frequency", "fluctuation", "auto"],
      {
        description:
          "The order of removal within a layer. `fisher` estimates the KL from gradients, and " +
          "`reconstruction` measures the error of the layer's output. `seer` and `frequency` are for " +
          "experts alone, and `fluctuation` for channels. `auto` takes the best by ESAP at the " +
          "uniform allocation. Default: `fisher`.",
      },
    ),
  ),
  estimateTokens: count(
    256,
    2 ** 20,
    2 ** 14,
    "How many of the calibration tokens the estimate of KL and `reconstruction` read.",
  ),
  fitness: choice(["esap", "kl", "nll", "sap"], {
    default: "esap",
    description: "The metric that scores an allocation in the search.",
  }),
  search: choice(["fast", "paper", "uniform"], {
    default: "fast",
    description: "`uniform` takes the same share from every layer, which stock loaders need.",
  }),
  population: count(
    2,
    1024,
    32,
    "The number of allocations in a generation. `fast` scores only the most promising.",
  ),
  elites: Type.Optional(
    Type.Integer({
      minimum: 1,
      description:
        "How many of the best allocations survive a generation and are mutated. Default: 4, or half a smaller population.",
    }),
  ),
  generations: count(
    0,
    10_000,
    50,
    "The most generations to run. `fast` stops sooner, when it no longer improves.",
  ),
  maxShift: count(1, 1024, 4, "The most units that one move shifts between two layers."),
  maxMoves: count(1, 64, 3, "The most moves that one mutation makes."),
  mask: Type.Optional(source("mask", "An earlier job's mask, to apply with no search.")),
});

/**
 * The paper's symbols are P for `population`, m for `elites`, T for `generations`, Δmax for
 * `maxShift` and τmax for `maxMoves`.
 */
export type Settings = Required<Omit<Static<typeof Options>, "mask">> & { mask?: string };
