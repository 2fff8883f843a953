/**
 * "TD-MoE: Tensor Decomposition for MoE Models"
 * https://iclr.cc/virtual/2026/poster/10010804
 */
import type { Static } from "@sinclair/typebox";
import type { Ranks } from "../../algorithms/decomposition/tucker";
import { type NextBlock, rewriteBlocks } from "../../algorithms/sequential/sequential-pass";
import { InputError } from "../../errors";
import type { Layout } from "../../model/layout";
import { mean, product, sum } from "../../numbers";
import { checkedBlocks } from "../../stage/blocks";
import type { Method } from "../../stage/method";
import { percent } from "../../stage/wording";
import { requireMoeLayers, withPlainWeights } from "../../stage/refusals";
import { estimatedBudgets } from "./budgets";
import { errorChart, ranksTable } from "./charts";
import { FactoredExperts } from "./factored-experts";
import { type Factored, factorLayer, type MeasuredExperts } from "./layer";
import { DEFAULT_SPARSITY, Options, type Settings, weighsInputs, weighsOutputs } from "./options";
import { plannedRanks } from "./ranks";
import { inputCovariances, outputCovariances } from "./statistics";

/** Factoring one projection of a layer's experts takes this many FP32 copies. */
const COPIES_OF_A_TENSOR = 10;
const COPIES_OF_A_COVARIANCE = 12;

interface Factoring {
  layout: Layout;
  /** The outer index is the block. */
  expertTensors: FactoredExperts[][];
  plannedOf: (experts: FactoredExperts) => Ranks;
}

function settle(input: Layout, options: Static<typeof Options>): Settings {
  requireMoeLayers(input, "factor");
  const suitable = input.architecture.blocks.flatMap(({ mlp }, block) =>
    mlp?.kind === "experts" ? [block] : [],
  );
  const blocks = checkedBlocks(input, options.blocks ?? suitable, suitable, "experts");
  const canEstimate =
    !options.ranks && options.rankRule !== "paper" && options.weighting !== "none";
  const { budgets = canEstimate ? "estimated" : "equal" } = options;
  if (budgets === "estimated" && !canEstimate) {
    throw new InputError(
      "Budgets cannot be estimated with ranks, rankRule: paper or weighting: none. Leave this out.",
      "budgets",
    );
  }
  if (!options.ranks)
    return { ...options, blocks, budgets, sparsity: options.sparsity ?? DEFAULT_SPARSITY };
  if (options.sparsity !== undefined)
    throw new InputError("They take the place of sparsity. Give one of them.", "ranks");
  return { ...options, blocks, budgets };
}

function factoringOf(given: Layout, settings: Settings): Factoring {
  const linears = given.architecture.blocks.map(({ mlp }, block) =>
    mlp?.kind === "experts" && settings.blocks.includes(block) ? mlp.expertTensors : [],
  );
  const input = withPlainWeights(given, linears.flat(), "factored");
  const expertTensors = linears.map((own) =>
    own.map((linear) => new FactoredExperts(input, linear)),
  );
  const byShape = new Map<string, Ranks>();
  function plannedOf({ shape }: FactoredExperts): Ranks {
    const ranks = byShape.get(shape.join()) ?? plannedRanks(shape, settings);
    byShape.set(shape.join(), ranks);
    return ranks;
  }
  const entries = expertTensors
    .flat()
    .map(
      (experts) =>
        [
          experts.linear.weight,
          experts.entry(experts.pieces.map(() => plannedOf(experts))),
        ] as const,
    );
  return { layout: input.with(entries), expertTensors, plannedOf };
}

function denseValues(expertTensors: readonly FactoredExperts[]): number {
  return sum(expertTensors.map(({ shape, pieces }) => pieces.length * product(shape)));
}

function workingBytes(expertTensors: readonly FactoredExperts[], settings: Settings): number {
  const factoring = expertTensors.map(
    ({ shape }) =>
      COPIES_OF_A_TENSOR * product(shape) + COPIES_OF_A_COVARIANCE * Math.max(...shape) ** 2,
  );
  const ofOutputs = weighsOutputs(settings)
    ? expertTensors.map(({ shape, pieces }) => pieces.length * shape[1] ** 2)
    : [];
  const ofInputs =
    settings.budgets === "estimated" ? expertTensors.map(({ shape }) => shape[2] ** 2) : [];
  return 4 * (Math.max(...factoring) + Math.max(sum(ofInputs), sum(ofOutputs)));
}

export const tdMoe: Method<typeof Options, Settings> = {
  name: "td-moe",
  version: 2,
  summary:
    "Stores each MoE layer's experts as a Tucker decomposition: a small core and factors that " +
    "all experts share. It needs no training.",
  options: Options,
  mainOptions: ["sparsity", "weighting"],

  plan(input, options) {
    const settings = settle(input, options);
    const { layout, expertTensors } = factoringOf(input, settings);
    const values = sum(
      expertTensors
        .flat()
        .map(({ linear }) => layout.entry(linear.weight).encoding?.parameters ?? 0),
    );
    return {
      options: settings,
      layout,
      data: settings.weighting === "none" ? [] : ["calibration"],
      workingBytes: workingBytes(expertTensors.flat(), settings),
      warnings:
        values >= denseValues(expertTensors.flat())
          ? ["At these ranks the factors are no smaller than the experts. Use lower ones."]
          : [],
    };
  },

  async run(stage, settings) {
    const { session, input } = stage;
    const factoring = factoringOf(input.layout, settings);
    const expertTensors = factoring.expertTensors.flat();
    const estimating = settings.budgets === "estimated" ? 0.3 : 0;
    const budgets =
      estimating > 0
        ? await estimatedBudgets(
            stage,
            expertTensors,
            factoring.plannedOf,
            settings,
            stage.progress.part(0, estimating, "measuring each layer"),
          )
        : undefined;
    const start = estimating + (weighsOutputs(settings) ? 0.3 : 0);
    const ofOutputs = weighsOutputs(settings)
      ? await outputCovariances(
          stage,
          expertTensors,
          stage.progress.part(estimating, start, "measuring gradients"),
        )
      : undefined;

    async function measure(next: NextBlock): Promise<MeasuredExperts[]> {
      const own = factoring.expertTensors[input.layout.architecture.blocks.indexOf(next.block)];
      const ofInputs = weighsInputs(settings) ? await inputCovariances(next, own) : [];
      return own.map((experts, at) => ({
        experts,
        planned: budgets?.get(experts) ?? experts.pieces.map(() => factoring.plannedOf(experts)),
        inputs: ofInputs.at(at),
        outputs: ofOutputs?.get(experts),
      }));
    }
    const { layout, contents, figures } = await rewriteBlocks<Factored[]>(
      stage,
      {
        layout: factoring.layout,
        batches: weighsInputs(settings) ? session.batches(await stage.samples("calibration")) : [],
        rewrite: async (next, earlier) =>
          factorLayer(next.session, input, await measure(next), earlier, settings),
        passUnchanged: measure,
        show: (all) => ({ chart: errorChart(all), latest: {} }),
      },
      stage.progress.part(start, 1, "factoring layer by layer"),
    );

    const tensors = figures.flat();
    stage.progress.draw(ranksTable(tensors));
    const details = {
      expertValues: {
        before: denseValues(expertTensors),
        after: sum(tensors.map(({ values }) => values)),
      },
      error: mean(tensors.map(({ error }) => error)),
      tensors: tensors.map(({ block, name, ranks, error }) => ({ block, name, ranks, error })),
    };
    return { layout, contents, details };
  },

  describe(_settings, { expertValues }: { expertValues: { before: number; after: number } }) {
    const kept = percent(expertValues.after / expertValues.before);
    return `Replaced the experts with Tucker factors that they share, which hold ${kept} as many values.`;
  },
};
