/**
 * Rethinking the Role of Tensor Decompositions in Post-Training LLM Compression
 * https://arxiv.org/abs/2606.03465
 */
import { join } from "node:path";
import { partsIn, writeParts } from "../../algorithms/sequential/sequential-pass";
import { BYTES_PER_TRAINED_VALUE, planTuning } from "../../algorithms/train/model-tuning";
import type { Bars } from "../../charts";
import { withAdapter } from "../../encodings/kinds/adapter";
import type { Layout } from "../../model/layout";
import { sum } from "../../numbers";
import type { Progress } from "../../progress";
import type { Method, Stage } from "../../stage/method";
import { counted, withTraining } from "../../stage/wording";
import { requireFamily } from "../../stage/refusals";
import { factorValues, rankFor } from "../../tensor/low-rank";
import { type FactoredWeight, factorUnits, relativeError } from "./factor-block";
import { Options, type Settings } from "./options";
import { repair } from "./repair";
import { reviewFactors } from "./review";
import { sweepBlocks } from "./sensitivity";
import { denseValues, plainIn, settle, suitableBlocks, unitsIn, valuesOf } from "./units";

/** Factoring a unit takes this many FP32 copies of its weights. */
const COPIES_OF_A_UNIT = 8;

interface BlockFigures {
  block: number;
  denseValues: number;
  /** This counts the values in the factors, without adapters. */
  values: number;
  error: number;
}

function withFactors(
  layout: Layout,
  weights: readonly Pick<FactoredWeight, "linear" | "entry">[],
  { steps, adapterRank }: Settings,
): Layout {
  return layout.with(
    weights.map(({ linear, entry }) => {
      const rank = rankFor(layout.matrixShape(linear), adapterRank);
      return [linear.weight, steps > 0 ? withAdapter(entry, rank, linear.transposed) : entry];
    }),
  );
}

function errorChart(figures: readonly BlockFigures[]): Bars {
  return {
    kind: "bars",
    id: "factoring-error",
    title: "Error of the factors by block",
    note: "The weights' squared error over their squared norm, before any repair. Zeroing them would give 1.",
    x: "Block",
    y: "Relative error",
    categories: figures.map(({ block }) => String(block)),
    bars: { Factored: figures.map(({ error }) => error) },
  };
}

/** Each block's factors go to a file, so that memory does not grow with the blocks. */
async function factorBlocks(
  stage: Stage,
  plain: Layout,
  settings: Settings,
  progress: Progress,
): Promise<{ weights: FactoredWeight[]; figures: BlockFigures[] }> {
  const { input } = stage;
  const folder = await stage.newFolder();
  const weights: FactoredWeight[] = [];
  const figures: BlockFigures[] = [];
  for (const block of settings.blocks) {
    await stage.session.nested(async (session) => {
      const held = await factorUnits(
        session,
        input,
        unitsIn(plain, plain.architecture.blocks[block], settings),
      );
      const layout = plain.with(held.map(({ linear, entry }) => [linear.weight, entry]));
      const file = join(folder, `${block}.safetensors`);
      await writeParts(
        session,
        file,
        layout,
        held.map(({ linear, parts }) => [linear.weight, parts]),
      );
      weights.push(
        ...held.map((one) => ({ ...one, parts: partsIn(file, layout, one.linear.weight) })),
      );
      figures.push({
        block,
        denseValues: denseValues(
          plain,
          held.map(({ linear }) => linear),
        ),
        values: valuesOf(held.map(({ entry }) => entry)),
        error: await relativeError(session, input, held),
      });
    });
    progress.report(figures.length / settings.blocks.length);
    progress.draw(errorChart(figures));
  }
  return { weights, figures };
}

export const decompose: Method<typeof Options, Settings> = {
  name: "decompose",
  version: 1,
  summary:
    "Factors attention and MLP weights by SVD, Tucker or tensor trains, and repairs them with LoRA. " +
    "For study: quantizing loses far less at the same size.",
  options: Options,
  mainOptions: ["scheme", "sparsity", "blocks", "steps"],

  plan(input, options) {
    requireFamily(input);
    const settings = settle(input, options);
    const { blocks, steps, sensitivity, adapterRank } = settings;
    const read = sensitivity ? suitableBlocks(input, settings) : blocks;
    const readable = plainIn(input, read, settings);
    const byBlock = new Map(
      read.map((block) => [block, unitsIn(readable, input.architecture.blocks[block], settings)]),
    );
    const units = blocks.flatMap((block) => byBlock.get(block) ?? []);
    const weights = units.flatMap(({ linears, planned }) =>
      linears.map((linear, at) => ({ linear, entry: planned[at] })),
    );
    const layout = withFactors(input, weights, settings);

    const linears = weights.map(({ linear }) => linear);
    const dense = denseValues(input, linears);
    const isSmaller = valuesOf(linears.map(({ weight }) => layout.entry(weight))) < dense;
    const factoring =
      4 * COPIES_OF_A_UNIT * Math.max(...units.map((unit) => denseValues(input, unit.linears)));
    const common = {
      options: settings,
      layout,
      warnings: isSmaller
        ? []
        : [
            "At these ranks the factors are no smaller than the weights. Use lower ranks, or set sparsity.",
          ],
    };
    if (steps === 0)
      return { ...common, data: sensitivity ? ["calibration"] : [], workingBytes: factoring };
    const adapters = sum(
      linears.map((linear) => factorValues(input.matrixShape(linear), adapterRank)),
    );
    return {
      ...common,
      ...planTuning(settings),
      workingBytes: Math.max(factoring, 4 * dense + BYTES_PER_TRAINED_VALUE * adapters),
      wholeModel: "Set steps: 0, which leaves out the repair.",
    };
  },

  async run(stage, settings) {
    const { input, progress } = stage;
    const shares = [settings.sensitivity ? 3 : 0, 1, settings.steps > 0 ? 4 : 0];
    const during = (at: number, activity: string): Progress =>
      progress.part(
        sum(shares.slice(0, at)) / sum(shares),
        sum(shares.slice(0, at + 1)) / sum(shares),
        activity,
      );

    const plain = plainIn(
      input.layout,
      settings.sensitivity ? suitableBlocks(input.layout, settings) : settings.blocks,
      settings,
    );
    const sensitivity = settings.sensitivity
      ? await sweepBlocks(stage, plain, settings, during(0, "measuring each block's sensitivity"))
      : undefined;
    const { weights, figures } = await factorBlocks(stage, plain, settings, during(1, "factoring"));
    const repaired =
      settings.steps > 0
        ? await repair(stage, weights, settings, during(2, "repairing"))
        : undefined;
    return {
      layout: withFactors(input.layout, weights, settings),
      contents: new Map(
        weights.map(({ linear, parts }, at) => [
          linear.weight,
          { ...parts, ...repaired?.adapters[at] },
        ]),
      ),
      details: { blocks: figures, sensitivity, ...repaired?.details },
    };
  },

  review: reviewFactors,

  describe(settings) {
    const factors = {
      svd: "low-rank",
      tucker: "Tucker",
      tt: "tensor-train",
      "tucker-tt": "Tucker and tensor-train",
    }[settings.scheme];
    const done = `Replaced weights in ${counted(settings.blocks.length, "block")} with ${factors} factors.`;
    return withTraining(done, "adapters on them", settings);
  },
};
