/** "TD-MoE: Tensor Decomposition for MoE Models". */
import type { Static } from "@sinclair/typebox";
import type { Bars, Table } from "../../charts";
import { InputError } from "../../errors";
import { layerName } from "../../families/family";
import type { Entry, Layout } from "../../formats/layout";
import type { Content } from "../../formats/storage";
import { mean, product, sum } from "../../numbers";
import { matrixRows } from "../../quantization/quantized-model";
import { checkedBlocks } from "../../structure/blocks";
import { requireMixtures, withPlainWeights } from "../../structure/refusals";
import { tuckerValues, type Ranks } from "../../structure/tucker";
import type { Tensor } from "../../tensor/tensor";
import { walkBlocks, type BlockAhead, type RewrittenBlock } from "../../train/block-walk";
import type { Method, Stage } from "../method";
import { FactoredStack } from "./factored-stack";
import { fitWeighted } from "./fit";
import { DEFAULT_SPARSITY, Options, type Settings } from "./options";
import { candidatesWithin, plannedRanks } from "./ranks";
import { inputCovariances, outputCovariances } from "./statistics";

/** In FP32, while a projection of all a layer's experts is factored. */
const COPIES_OF_A_TENSOR = 10;
const COPIES_OF_A_COVARIANCE = 12;

/** One projection of all a layer's experts. */
interface Factored {
  block: number;
  name: string;
  ranks: Ranks;
  values: number;
  /** The values that the plan allowed it. */
  planned: number;
  error: number;
}

interface Factoring {
  layout: Layout;
  /** By block. */
  stacks: FactoredStack[][];
  plannedOf(stack: FactoredStack): Ranks;
}

function settle(input: Layout, options: Static<typeof Options>): Settings {
  requireMixtures(input, "factor");
  const suitable = input.architecture.blocks.flatMap(({ mlp }, block) =>
    mlp?.kind === "experts" ? [block] : [],
  );
  const blocks = checkedBlocks(input, options.blocks ?? suitable, suitable, "experts");
  if (!options.ranks) return { ...options, blocks, sparsity: options.sparsity ?? DEFAULT_SPARSITY };
  if (options.sparsity !== undefined)
    throw new InputError("They take the place of sparsity. Give one of them.", "ranks");
  return { ...options, blocks };
}

function factoringOf(given: Layout, settings: Settings): Factoring {
  const linears = given.architecture.blocks.map(({ mlp }, block) =>
    mlp?.kind === "experts" && settings.blocks.includes(block) ? mlp.stacks : [],
  );
  const input = withPlainWeights(given, linears.flat(), "factored");
  const stacks = linears.map((own) => own.map((linear) => new FactoredStack(input, linear)));
  const byShape = new Map<string, Ranks>();
  function plannedOf({ shape }: FactoredStack): Ranks {
    const ranks = byShape.get(shape.join()) ?? plannedRanks(shape, settings);
    byShape.set(shape.join(), ranks);
    return ranks;
  }
  const entries = stacks
    .flat()
    .map(
      (stack) =>
        [stack.linear.weight, stack.entry(stack.pieces.map(() => plannedOf(stack)))] as const,
    );
  return { layout: input.with(entries), stacks, plannedOf };
}

const weighsInputs = ({ weighting }: Settings): boolean =>
  weighting === "input" || weighting === "both";
const weighsOutputs = ({ weighting }: Settings): boolean =>
  weighting === "output" || weighting === "both";

interface Work {
  stage: Stage;
  settings: Settings;
  factoring: Factoring;
  ofOutputs?: Map<FactoredStack, Tensor[]>;
}

function measureInputs(
  { settings, factoring }: Work,
  ahead: BlockAhead,
  block: number,
): Promise<Tensor[]> {
  return weighsInputs(settings)
    ? inputCovariances(ahead, factoring.stacks[block])
    : Promise.resolve([]);
}

async function factorBlock(
  work: Work,
  ahead: BlockAhead,
  earlier: readonly Factored[][],
): Promise<RewrittenBlock<Factored[]>> {
  const { stage, settings, factoring } = work;
  const block = earlier.length;
  const ofInputs = await measureInputs(work, ahead, block);
  const contents = new Map<string, Content>();
  const entries: [string, Entry][] = [];
  const figures: Factored[] = [];

  for (const [at, stack] of factoring.stacks[block].entries()) {
    const { shape, linear } = stack;
    const fitted = [];
    for (const [piece, name] of stack.pieces.entries()) {
      const planned = tuckerValues(shape, factoring.plannedOf(stack));
      // Ranks are whole numbers, so each tensor hands what it could not use to the next.
      const spare = sum([...earlier.flat(), ...figures].map((one) => one.planned - one.values));
      const isOpen = !settings.ranks && settings.rankRule === "energy";
      const candidates = isOpen
        ? candidatesWithin(shape, planned + spare, settings.expertAxis)
        : [factoring.plannedOf(stack)];
      const weights = stack
        .outputsOf(piece, matrixRows(stage.input, linear)(0, shape[0]).transpose())
        .transpose();
      const covariances = { inputs: ofInputs.at(at), outputs: work.ofOutputs?.get(stack)?.[piece] };
      const one = await ahead.session.nested(async (inner) => {
        const { core, factors, ranks, error } = await fitWeighted(
          inner,
          weights,
          shape,
          candidates,
          covariances,
          settings,
        );
        const kept = [];
        for (const factor of factors) kept.push(factor && (await ahead.session.keep([factor]))[0]);
        return { core: (await ahead.session.keep([core]))[0], factors: kept, ranks, error };
      });
      fitted.push(one);
      const shown = linear.joins ? name : (layerName(linear).split(".").at(-1) as string);
      figures.push({
        block,
        name: shown,
        ranks: one.ranks,
        values: tuckerValues(shape, one.ranks),
        planned,
        error: one.error,
      });
    }
    contents.set(linear.weight, stack.parts(fitted));
    entries.push([linear.weight, stack.entry(fitted.map(({ ranks }) => ranks))]);
  }
  return { contents, entries, figures };
}

function errorChart(byBlock: readonly Factored[][]): Bars {
  const layers = byBlock.filter((own) => own.length > 0);
  const names = layers.at(0)?.map(({ name }) => name) ?? [];
  return {
    kind: "bars",
    id: "factoring-error",
    title: "Error of the factors by layer",
    note: `The weighted squared error over the weighted squares: the mean of ${names.join(", ")}.`,
    x: "Layer",
    y: "Relative error",
    categories: layers.map(([{ block }]) => String(block)),
    bars: { Factored: layers.map((own) => mean(own.map(({ error }) => error))) },
  };
}

function ranksTable(tensors: readonly Factored[]): Table {
  return {
    kind: "table",
    id: "ranks",
    title: "Ranks",
    columns: ["Layer", "Projection", "Experts", "Outputs", "Inputs", "Error"],
    rows: tensors.map(({ block, name, ranks, error }) => [
      block,
      name,
      ...ranks,
      Number(error.toPrecision(3)),
    ]),
  };
}

function denseValues(stacks: readonly FactoredStack[]): number {
  return sum(stacks.map(({ shape, pieces }) => pieces.length * product(shape)));
}

function workingBytes(stacks: readonly FactoredStack[], settings: Settings): number {
  const factoring = stacks.map(
    ({ shape }) =>
      COPIES_OF_A_TENSOR * product(shape) + COPIES_OF_A_COVARIANCE * Math.max(...shape) ** 2,
  );
  const ofOutputs = weighsOutputs(settings)
    ? stacks.map(({ shape, pieces }) => pieces.length * shape[1] ** 2)
    : [];
  return 4 * (Math.max(...factoring) + sum(ofOutputs));
}

export const tdMoe: Method<typeof Options, Settings> = {
  name: "td-moe",
  version: 1,
  summary:
    "Stores each layer's experts as small cores, between factors that they all share. It needs no training.",
  options: Options,
  mainOptions: ["sparsity", "weighting"],

  plan(input, options) {
    const settings = settle(input, options);
    const { layout, stacks } = factoringOf(input, settings);
    const values = sum(
      stacks.flat().map(({ linear }) => layout.entry(linear.weight).encoding?.parameters ?? 0),
    );
    return {
      options: settings,
      layout,
      data: settings.weighting === "none" ? [] : ["calibration"],
      workingBytes: workingBytes(stacks.flat(), settings),
      wholeModel: weighsOutputs(settings)
        ? "Use weighting: input, which needs no backward pass."
        : undefined,
      warnings:
        values >= denseValues(stacks.flat())
          ? ["At these ranks the factors are no smaller than the experts. Use lower ones."]
          : [],
    };
  },

  async run(stage, settings) {
    const { session, input } = stage;
    const factoring = factoringOf(input.layout, settings);
    const stacks = factoring.stacks.flat();
    const start = weighsOutputs(settings) ? 0.4 : 0;
    const ofOutputs =
      start > 0
        ? await outputCovariances(
            stage,
            stacks,
            stage.progress.part(0, start, "measuring gradients"),
          )
        : undefined;
    const work = { stage, settings, factoring, ofOutputs };
    const { blocks } = input.layout.architecture;
    const { layout, contents, figures } = await walkBlocks<Factored[]>(
      stage,
      {
        layout: factoring.layout,
        batches: weighsInputs(settings) ? session.batches(await stage.samples("calibration")) : [],
        rewrite: (ahead, earlier) => factorBlock(work, ahead, earlier),
        passUnchanged: (ahead) => measureInputs(work, ahead, blocks.indexOf(ahead.block)),
        show: (all) => ({ chart: errorChart(all), latest: {} }),
      },
      stage.progress.part(start, 1, "factoring layer by layer"),
    );

    const tensors = figures.flat();
    stage.progress.draw(ranksTable(tensors));
    const details = {
      expertValues: {
        before: denseValues(stacks),
        after: sum(tensors.map(({ values }) => values)),
      },
      error: mean(tensors.map(({ error }) => error)),
      tensors: tensors.map(({ block, name, ranks, error }) => ({ block, name, ranks, error })),
    };
    return { layout, contents, details };
  },
};
