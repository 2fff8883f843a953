/** "Low-Rank Quantization-Aware Training for LLMs". */
import type { DataRole } from "../../data/sample";
import { Scorer } from "../../evaluate/scorer";
import type { Content } from "../../formats/storage";
import { product, sum } from "../../numbers";
import {
  bitsPerWeight,
  matrixOf,
  planQuantization,
  prepareQuantization,
  type QuantizedLinear,
} from "../../quantization/quantized-model";
import { seedFor } from "../../random";
import type { Model } from "../../tensor/model";
import type { Session } from "../../tensor/session";
import { LOSSES, train, type Trained } from "../../train/train";
import type { Method, Stage } from "../method";
import { AdaptedMatrix, baseFormat } from "./adapted-matrix";
import { chooseRanges } from "./choose-ranges";
import { Options, settle, type Settings } from "./options";
import { roundedOverlays, type Projection, type Rounded } from "./projection";

/** How many calibration samples judge the ranges, and then the training. */
const VALIDATION_SAMPLES = 8;
/** A value, its gradient and Adam's two moments, in FP32. */
const BYTES_PER_TRAINED_VALUE = 16;

export function trainedValues(
  linears: readonly QuantizedLinear[],
  rank: number,
): { adapters: number; scales: number } {
  const adapters = linears.map(({ grid: { shape } }) => {
    const [outputs, inputs] = shape.slice(-2);
    return product(shape.slice(0, -2)) * Math.min(rank, outputs, inputs) * (outputs + inputs);
  });
  const scales = linears.map(({ grid }) => product(grid.groupsShape));
  return { adapters: sum(adapters), scales: sum(scales) };
}

async function tune(
  stage: Stage,
  { model, teacher }: { model: Model; teacher: Model },
  projections: readonly Projection[],
  start: readonly Rounded[],
  settings: Settings,
): Promise<{ tuned: Rounded[] } & Trained> {
  const adapted: AdaptedMatrix[] = [];
  for (const [index, { linear, grid, matrix }] of projections.entries()) {
    const seed = seedFor(stage.seed, linear.weight);
    const { ranges } = start[index];
    adapted.push(await AdaptedMatrix.create(stage.session, grid, matrix, ranges, settings, seed));
  }

  const tuned = adapted.map((one) => ({ steps: one.steps(), ranges: one.ranges() }));
  const groups = [
    { parameters: adapted.flatMap((one) => one.adapters), rate: settings.rate },
    { parameters: adapted.map((one) => one.logScaleChange), rate: settings.scaleRate },
  ];
  const training = {
    ...settings,
    model,
    teacher: settings.loss === "kl" ? teacher : undefined,
    overlays: roundedOverlays(projections, tuned),
    groups,
    samples: await stage.samples("training"),
    seed: stage.seed,
    recomputeWeights: settings.checkpointing,
    savepoints: stage.savepoints,
  };
  const trained = await train(stage.session, training, stage.progress.part(0.1, 0.97, "training"));
  return { tuned, ...trained };
}

async function shareOfCodesChanged(
  session: Session,
  projections: readonly Projection[],
  before: readonly Rounded[],
  after: readonly Rounded[],
): Promise<number> {
  const unchanged = await session.fetch(
    projections.map(({ grid }, at) =>
      grid.ungrouped(grid.codes(before[at].steps).equal(grid.codes(after[at].steps))).sum(),
    ),
  );
  const all = sum(projections.map(({ grid }) => product(grid.shape)));
  return 1 - sum(unchanged.map(({ values }) => values[0])) / all;
}

export const lrQat: Method<typeof Options, Settings> = {
  name: "lr-qat",
  version: 2,
  summary:
    "Quantization-aware tuning: trains low-rank corrections inside the rounding, which vanish " +
    "into the codes.",
  options: Options,
  mainOptions: ["bits", "groupSize", "steps"],

  plan(input, options) {
    const settings = settle(options);
    const { layout, linears } = planQuantization(input, settings);
    const data: DataRole[] = settings.steps > 0 ? ["calibration", "training"] : ["calibration"];
    const { adapters, scales } = trainedValues(linears, settings.rank);
    const frozenBytes = sum(
      linears.map(
        ({ grid }) => baseFormat(settings.base, grid).bytesPerWeight * product(grid.shape),
      ),
    );
    return {
      options: settings,
      layout,
      data,
      usesParent: settings.loss === "kl",
      trainingSamples: settings.steps * settings.batch,
      workingBytes: Math.ceil(frozenBytes) + BYTES_PER_TRAINED_VALUE * (adapters + scales),
    };
  },

  async run(stage, settings) {
    const { session, input } = stage;
    const searching = stage.progress.part(0, settings.steps > 0 ? 0.1 : 1, "finding ranges");
    const quantization = await prepareQuantization(session, input, settings);
    const model = await input.load(session);
    const teacher = settings.loss === "kl" ? await stage.parent.load(session) : model;
    const projections = quantization.linears.map(({ linear, grid }) => {
      return { linear, grid, matrix: matrixOf(linear, model.parameter(linear.weight)) };
    });

    const validation = (await stage.samples("calibration")).slice(0, VALIDATION_SAMPLES);
    const scorer = await Scorer.open(session, teacher, validation);
    async function lossesOf(variants: readonly Rounded[][]): Promise<number[]> {
      const candidates = variants.map((rounded) => roundedOverlays(projections, rounded));
      const scores = await scorer.score(model, candidates, { loss: LOSSES[settings.loss] });
      return scores.map(({ loss }) => loss.perToken);
    }

    const start = await chooseRanges(session, projections, settings, lossesOf, searching);
    let rounded = start.rounded;
    let details: Record<string, unknown> = {};
    if (settings.steps > 0) {
      const { tuned, ...trained } = await tune(
        stage,
        { model, teacher },
        projections,
        rounded,
        settings,
      );
      const [before, after] = await lossesOf([rounded, tuned]);
      const codesChanged = await shareOfCodesChanged(session, projections, rounded, tuned);
      details = { validationLoss: { before, after }, codesChanged, ...trained };
      rounded = tuned;
      if (after > before) {
        stage.warn(
          `Training raised the loss on calibration data from ${before.toPrecision(3)} to ` +
            `${after.toPrecision(3)}. Unless the training data is of another kind, try more ` +
            "steps or a lower rate.",
        );
      }
    }

    const contents = new Map<string, Content>(
      projections.map(({ linear, grid }, index) => {
        const { steps, ranges } = rounded[index];
        return [linear.weight, grid.parts(grid.codes(steps), ranges)];
      }),
    );
    return {
      layout: quantization.layout,
      contents,
      details: { bitsPerWeight: bitsPerWeight(quantization), rangePower: start.power, ...details },
    };
  },
};
