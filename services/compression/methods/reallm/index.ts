/**
 * "ReALLM: A General Framework for LLM Compression and Fine-Tuning"
 * https://arxiv.org/abs/2405.13155
 */
import {
  halfTypeOf,
  halved,
  measurePeaks,
  type Peaks,
} from "../../algorithms/quantization/half-precision";
import { bitsPerWeight, requireOwnValues } from "../../algorithms/quantization/quantized-model";
import { rankWarnings } from "../../algorithms/train/adapters";
import {
  BYTES_PER_TRAINED_VALUE,
  ModelTuning,
  planTuning,
} from "../../algorithms/train/model-tuning";
import type { Table } from "../../charts";
import { type Content, storedBytes } from "../../checkpoint/storage";
import type { Parts } from "../../encodings/encoding";
import { ResidualFormat } from "../../encodings/kinds/residual";
import { InputError } from "../../errors";
import { layerName } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { product, sum } from "../../numbers";
import type { Method, Stage } from "../../stage/method";
import { counted, withTraining } from "../../stage/wording";
import { factorValues } from "../../tensor/low-rank";
import { residualBlocks } from "./artifact";
import { decomposeByBlock, type MatrixFigures } from "./by-block";
import { Options, type Settings, settle } from "./options";
import { descentOf, TunableWeight } from "./tunable-weight";

/** Decomposing a weight takes this many FP32 copies of it. */
const COPIES_WHILE_FITTING = 12;
/** A column's index in a permutation is stored in at most two bytes. */
const MOST_PERMUTED_INPUTS = 2 ** 16;

function layoutOf(input: Layout, settings: Settings, peaks?: Peaks): Layout {
  requireOwnValues(input);
  const isPermuted = settings.permute !== "never";
  const entries = input.linears().map((linear) => {
    const shape = input.matrixShape(linear);
    if (isPermuted && shape[shape.length - 1] > MOST_PERMUTED_INPUTS) {
      throw new InputError(
        `${layerName(linear)} has more than ${MOST_PERMUTED_INPUTS} inputs to reorder. Use never.`,
        "permute",
      );
    }
    return [
      linear.weight,
      ResidualFormat.withCodebook(shape, settings, isPermuted).entry(linear.transposed),
    ] as const;
  });
  const layout = halved(input, peaks).with(entries);
  if (storedBytes(layout) >= storedBytes(input)) {
    throw new InputError(
      `At rank ${settings.rank}, the model would not get smaller. Use a lower one.`,
      "rank",
    );
  }
  return layout;
}

function workingBytes(input: Layout, { rank, steps }: Settings): number {
  const shapes = input.architecture.blocks.map(({ linears }) =>
    linears.map((linear) => input.matrixShape(linear)),
  );
  const ofBlocks = shapes.map((own) =>
    sum(
      own.map(
        (shape) =>
          2 * product(shape) +
          (BYTES_PER_TRAINED_VALUE + 4) * (factorValues(shape, rank) + product(shape.slice(0, -1))),
      ),
    ),
  );
  const fitting = 4 * COPIES_WHILE_FITTING * Math.max(...shapes.flat().map(product));
  return fitting + (steps > 0 ? sum(ofBlocks) : Math.max(...ofBlocks));
}

function matrixChart(layout: Layout, matrices: readonly MatrixFigures[]): Table {
  const linears = layout.linears();
  return {
    kind: "table",
    id: "matrices",
    title: "How each weight is stored",
    note:
      "The error is the relative squared error before fine-tuning, weighted towards larger " +
      "inputs.",
    columns: ["Layer", "Residual", "Reordered", "True bits", "Error"],
    rows: matrices.map(({ layer, coder, isPermuted, error }, at) => [
      layer,
      coder,
      isPermuted ? "yes" : "no",
      bitsPerWeight(layout, [linears[at]]),
      error,
    ]),
  };
}

/** Fine-tunes the whole model, and updates `contents` in place. */
async function tuneEndToEnd(
  stage: Stage,
  { layout, contents }: { layout: Layout; contents: Map<string, Content> },
  settings: Settings,
  peaks: Peaks,
): Promise<object> {
  const tuning = await ModelTuning.open(stage, settings);
  const weights: TunableWeight[] = [];
  for (const linear of layout.linears()) {
    const { weight } = linear;
    const stored = contents.get(weight) as Parts;
    const tunable = await TunableWeight.create(
      stage.session,
      linear,
      layout.entry(weight),
      stored,
      halfTypeOf(weight, peaks),
    );
    weights.push(tunable);
    contents.set(weight, tunable.parts);
  }
  return tuning.trainOrRestore(
    descentOf(weights, settings.rate),
    stage.progress.part(0, 1, "training"),
  );
}

export const reallm: Method<typeof Options, Settings> = {
  name: "reallm",
  version: 1,
  summary:
    "Stores each linear layer as low-rank factors plus a vector-quantized residual, and " +
    "fine-tunes the factors block by block and then end to end.",
  options: Options,
  mainOptions: ["bits", "rank", "steps"],

  plan(input, options) {
    const settings = settle(options, input.hiddenSize);
    return {
      ...planTuning(settings),
      options: settings,
      layout: layoutOf(input, settings),
      usesParent: true,
      workingBytes: workingBytes(input, settings),
      wholeModel:
        settings.steps > 0
          ? "Set steps: 0 and some blockSteps, to tune one block at a time."
          : undefined,
      warnings: rankWarnings(input, input.linears(), settings.rank),
    };
  },

  async run(stage, settings) {
    const { session, input, progress } = stage;
    const peaks = await measurePeaks(session, input);
    const blocksShare = settings.steps > 0 ? 0.4 : 1;
    const planned = layoutOf(input.layout, settings, peaks);
    const decomposed = await decomposeByBlock(
      { ...stage, progress: progress.part(0, blocksShare) },
      planned,
      settings,
      peaks,
    );
    const { layout, contents, figures } = decomposed;
    const matrices = figures.flatMap((block) => block.matrices);
    progress.draw(matrixChart(layout, matrices));

    const tuned =
      settings.steps > 0 &&
      (await tuneEndToEnd(
        { ...stage, progress: progress.part(blocksShare, 1) },
        decomposed,
        settings,
        peaks,
      ));
    const details = {
      bitsPerWeight: bitsPerWeight(layout),
      permuted: matrices.filter(({ isPermuted }) => isPermuted).length,
      autoencoded: matrices
        .filter(({ coder }) => coder === "autoencoder")
        .map(({ layer }) => layer),
      blocks: figures.map(({ before, after }) => ({ before, after })),
      ...tuned,
    };
    return { layout, contents, details, artifacts: [residualBlocks(decomposed)] };
  },

  describe(settings) {
    const done = `Stored each weight matrix as factors of rank ${settings.rank} plus a residual of ${counted(settings.bits, "bit")} per weight.`;
    return withTraining(done, "the factors", settings);
  },
};
