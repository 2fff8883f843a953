/** Decides which projections of each block are factored, and at which ranks. */
import type { Static } from "@sinclair/typebox";
import { roundedLearningRate, shortness } from "../../algorithms/train/model-tuning";
import type { Entry } from "../../encodings/encoding";
import { InputError } from "../../errors";
import { type Block, layerName, type Linear } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { clamp, product, sum } from "../../numbers";
import { checkedBlocks } from "../../stage/blocks";
import { withPlainWeights } from "../../stage/refusals";
import { factorValues, rankFor } from "../../tensor/low-rank";
import { attentionRanksWithin, attentionShape, attentionUnit, clippedRanks } from "./attention";
import type { Options, Settings } from "./options";
import { rankWithin, svdUnit } from "./svd";
import { Train, trainUnit } from "./tensor-train";
import type { Unit } from "./unit";

type Given = Static<typeof Options>;

const PAPER = { tuckerRanks: [64, 4, 2], trainCap: 64, adapterRank: 16 };
const SVD_SPARSITY = 0.5;
const WIDTH_PER_ADAPTER_RANK = 48;
const LEARNING_RATE = 2e-3;
const TARGETS = { svd: "all", tt: "mlp", tucker: "attention", "tucker-tt": "all" } as const;

const isInside = ({ weight }: Linear, module?: string): boolean => weight.startsWith(`${module}.`);

/** Routed experts are left to td-moe. */
export function targetsIn(
  { linears, attention, mlp }: Block,
  { scheme, targets = TARGETS[scheme] }: Given,
): Linear[] {
  const modules = { attention: [attention], mlp: [mlp?.module], all: [attention, mlp?.module] }[
    targets
  ];
  const takesAny = targets === "all" && scheme !== "tucker-tt";
  return linears.filter(
    (linear) =>
      !linear.isExpertTensor && (takesAny || modules.some((module) => isInside(linear, module))),
  );
}

export function suitableBlocks({ architecture }: Layout, options: Given): number[] {
  return architecture.blocks.flatMap((block, at) =>
    targetsIn(block, options).length > 0 ? [at] : [],
  );
}

function checkOptions({ scheme, sparsity, targets, rank, ranks, modes }: Given): void {
  const [hasTucker, hasTrains] = [scheme.includes("tucker"), scheme.endsWith("tt")];
  const strays = {
    targets: hasTucker && targets !== undefined,
    rank: scheme === "tucker" && rank !== undefined,
    ranks: !hasTucker && ranks !== undefined,
    modes: !hasTrains && modes !== undefined,
  };
  for (const [name, isStray] of Object.entries(strays)) {
    if (isStray)
      throw new InputError(
        `The scheme ${scheme} does not use this. Leave it out, or change the scheme.`,
        name,
      );
  }
  if (sparsity !== undefined && (rank ?? ranks))
    throw new InputError(
      "This option takes the place of sparsity. Give one of them.",
      rank ? "rank" : "ranks",
    );
}

export function settle(input: Layout, options: Given): Settings {
  checkOptions(options);
  const { scheme, targets = TARGETS[scheme] } = options;
  const what = { attention: "attention", mlp: "dense MLP", all: "projection for this scheme" }[
    targets
  ];
  const suitable = suitableBlocks(input, options);
  if (suitable.length === 0)
    throw new InputError(
      `The model has no ${what}. Use svd or tt with targets: all or, for experts, td-moe.`,
      "scheme",
    );
  const first = Math.floor(suitable.length / 2);
  const middle = suitable.slice(first, first + Math.max(1, Math.round(suitable.length / 4)));
  return {
    ...options,
    ...(!scheme.includes("tucker") && { targets }),
    ...(scheme === "svd" && !options.rank && { sparsity: options.sparsity ?? SVD_SPARSITY }),
    blocks: checkedBlocks(input, options.blocks ?? middle, suitable, what),
    adapterRank:
      options.adapterRank ??
      clamp(Math.round(input.hiddenSize / WIDTH_PER_ADAPTER_RANK), 1, PAPER.adapterRank),
    rate: options.rate ?? roundedLearningRate(LEARNING_RATE * shortness(options.steps)),
  };
}

/**
 * Returns how many values the sparsity leaves for these projections' factors, after their adapters.
 */
function budgetOf(
  layout: Layout,
  linears: readonly Linear[],
  { sparsity, steps, adapterRank }: Settings,
): number | undefined {
  if (sparsity === undefined) return undefined;
  const shapes = linears.map((linear) => layout.matrixShape(linear));
  const adapters = steps > 0 ? sum(shapes.map((shape) => factorValues(shape, adapterRank))) : 0;
  return (1 - sparsity) * sum(shapes.map(product)) - adapters;
}

function noRoom(linear: Linear, { sparsity, steps, adapterRank }: Settings): InputError {
  const repair =
    steps > 0
      ? ` beside an adapter of rank ${adapterRank}. Remove less, or lower adapterRank, or set steps: 0`
      : ". Remove less";
  return new InputError(
    `${sparsity} leaves no room for the factors of ${layerName(linear)}${repair}.`,
    "sparsity",
  );
}

function matrixUnit(layout: Layout, linear: Linear, settings: Settings): Unit {
  const { scheme, rank, modes } = settings;
  const [shape, budget] = [layout.matrixShape(linear), budgetOf(layout, [linear], settings)];
  if (scheme === "svd") {
    const kept = rank ? rankFor(shape, rank) : rankWithin(shape, budget ?? 0);
    if (kept === 0) throw noRoom(linear, settings);
    return svdUnit(layout, linear, kept);
  }
  if (rank) return trainUnit(layout, linear, new Train(shape, rank, modes));
  // The paper's cap would make a small matrix larger.
  const train =
    budget === undefined
      ? (Train.within(shape, product(shape) / 2, modes, PAPER.trainCap) ??
        new Train(shape, 1, modes))
      : Train.within(shape, budget, modes);
  if (!train) throw noRoom(linear, settings);
  return trainUnit(layout, linear, train);
}

function tuckerUnit(layout: Layout, linears: readonly Linear[], settings: Settings): Unit {
  const [shape, budget] = [attentionShape(layout, linears), budgetOf(layout, linears, settings)];
  const candidates =
    budget === undefined
      ? [clippedRanks(shape, settings.ranks ?? PAPER.tuckerRanks)]
      : attentionRanksWithin(shape, budget);
  if (candidates.length === 0) throw noRoom(linears[0], settings);
  return attentionUnit(layout, linears, candidates, settings.sweeps);
}

export function unitsIn(layout: Layout, block: Block, settings: Settings): Unit[] {
  const linears = targetsIn(block, settings);
  const joint = settings.scheme.includes("tucker")
    ? linears.filter((linear) => isInside(linear, block.attention))
    : [];
  const apart = linears.filter((linear) => !joint.includes(linear));
  return [
    ...(joint.length > 0 ? [tuckerUnit(layout, joint, settings)] : []),
    ...apart.map((linear) => matrixUnit(layout, linear, settings)),
  ];
}

export function linearsIn(
  { architecture }: Layout,
  blocks: readonly number[],
  settings: Settings,
): Linear[] {
  return blocks.flatMap((block) => targetsIn(architecture.blocks[block], settings));
}

export function denseValues(layout: Layout, linears: readonly Linear[]): number {
  return sum(linears.map((linear) => product(layout.matrixShape(linear))));
}

export function valuesOf(entries: readonly Entry[]): number {
  return sum(entries.map(({ encoding }) => encoding?.parameters ?? 0));
}

export function plainIn(input: Layout, blocks: readonly number[], settings: Settings): Layout {
  return withPlainWeights(input, linearsIn(input, blocks, settings), "factored");
}
