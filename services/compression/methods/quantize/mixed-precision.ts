/** Chooses each unit's bit width by estimated KL, and judges by the RTN-quantized model's ESAP. */
import type { Peaks } from "../../algorithms/quantization/half-precision";
import { searchFast } from "../../algorithms/search/fast";
import { resumable } from "../../algorithms/search/resume";
import { Scoreboard } from "../../algorithms/search/scoreboard";
import type { Allocation, Curves } from "../../algorithms/search/space";
import { estimationIn } from "../../algorithms/sensitivity/fisher";
import type { Bars, Series } from "../../charts";
import { matrixOf, oriented } from "../../checkpoint/matrices";
import { heldRanges } from "../../encodings/grid";
import { sliceFrom } from "../../inference/score-in-slices";
import { scoredTokens, Scorer } from "../../inference/scorer";
import type { Model } from "../../model/model";
import { sum } from "../../numbers";
import { Random } from "../../random";
import type { Stage } from "../../stage/method";
import { divergence } from "../../tensor/kernels";
import { overlay, type Overlay } from "../../tensor/overlay";
import type { Sample } from "../../tensor/sample";
import { atBitWidth, type BitWidthSpace } from "./bit-width-space";
import { klOfChoices, klOfEachTensor, rangesWithoutData, type Rounding } from "./choice-kl";
import { powerOf, type Settings } from "./options";
import { gridFor, quantizationOf, type Target } from "./targets";

/** Each reads a share of the calibration tokens, so that the search costs less than GPTQ on them all. */
const ESTIMATING = { share: 1 / 2, least: 2 ** 10, most: 2 ** 13 };
const SCORING = { share: 1 / 16, least: 2 ** 9, most: 2 ** 12 };
/** Quantization errors are small enough for the estimate itself to give the best start. */
const EVOLUTION = { population: 12, elites: 4, maxShift: 1, maxMoves: 2, powers: [1] };

function tokensFor({ share, least, most }: typeof SCORING, samples: readonly Sample[]): number {
  const all = sum(samples.map(({ tokens }) => tokens.length));
  return Math.min(Math.max(share * all, least), most);
}

function rangingOf(settings: Settings): Omit<Rounding, "scheme"> {
  return { power: powerOf(settings), fits: settings.ranges === "fit" };
}

/** Gives the KL of each unit at each bit width. */
async function estimateCurves(
  stage: Stage,
  model: Model,
  space: BitWidthSpace,
  settings: Settings,
  peaks: Peaks,
): Promise<Curves> {
  const samples = await stage.samples("calibration");
  const estimation = await estimationIn(stage, "bit widths 2", {
    samples,
    tokens: tokensFor(ESTIMATING, samples),
    progress: stage.progress.part(0, 0.6, "measuring each layer"),
  });
  const uniform = space.targetsAt(space.uniform()).filter(({ isPinned }) => !isPinned);
  const prices = await klOfEachTensor(
    { ...estimation, draws: 1 },
    quantizationOf(stage.input.layout, uniform, peaks),
    ({ linear, grid }) => {
      const matrix = matrixOf(linear, model.parameter(linear.weight));
      return grid.roundToNearest(matrix, grid.ranges(matrix));
    },
  );

  const byWeight = new Map<string, number[]>();
  for (const [at, target] of uniform.entries()) {
    const { linear, scheme } = target;
    const choices = space.widths.map((bits) => ({
      scheme: atBitWidth(target, bits).scheme,
      ...rangingOf(settings),
    }));
    const priced = { scheme, kl: prices[at] };
    byWeight.set(
      linear.weight,
      await klOfChoices(estimation, stage.input, linear, priced, choices),
    );
  }
  return space.units.map(({ targets }) => {
    const curves = targets.map(({ linear }) => byWeight.get(linear.weight) as number[]);
    return space.widths.map((_, choice) => sum(curves.map((curve) => curve[choice])));
  });
}

/** Gives the overlays that quantize some targets by RTN. Each range is searched for only once. */
function roundingOverlays(
  { session, input: { layout } }: Stage,
  model: Model,
  settings: Settings,
  peaks: Peaks,
): (targets: readonly Target[]) => Promise<Overlay[]> {
  const made = new Map<string, Overlay[]>();
  async function overlaysFor(target: Target): Promise<Overlay[]> {
    const { linear } = target;
    const grid = gridFor(layout, target, peaks);
    const matrix = matrixOf(linear, model.parameter(linear.weight));
    const ranges = await heldRanges(session, rangesWithoutData(grid, matrix, rangingOf(settings)));
    const rounded = oriented(linear, grid.roundToNearest(matrix, ranges));
    return layout.sitesOf(linear.weight).map((path) => overlay.weight(path, rounded));
  }
  return async (targets) => {
    const overlays: Overlay[] = [];
    for (const target of targets) {
      const key = `${target.linear.weight} ${target.scheme.bits}`;
      const own = made.get(key) ?? (await overlaysFor(target));
      made.set(key, own);
      overlays.push(...own);
    }
    return overlays;
  };
}

function bitWidthChart(space: BitWidthSpace, chosen: Allocation): Bars {
  const bitsOf = (allocation: Allocation): number[] =>
    allocation.map((choice) => space.widths[choice]);
  return {
    kind: "bars",
    id: "widths",
    title: "Bit width by layer",
    x: "Layer",
    y: "Bits",
    categories: space.units.map(({ name }) => name),
    bars: { Uniform: bitsOf(space.uniform()), Searched: bitsOf(chosen) },
  };
}

function searchChart(
  { generation, best, median }: Record<string, number>,
  uniform: number,
): Series {
  return {
    kind: "series",
    id: "search",
    title: "Mixed-precision search",
    note: "On calibration data, with every layer quantized by round to nearest.",
    x: "Generation",
    y: "ESAP",
    lines: ["Best", "Median"],
    points: [[generation, best, median]],
    references: { Uniform: uniform },
  };
}

export function searchBitWidths(
  stage: Stage,
  space: BitWidthSpace,
  settings: Settings,
  peaks: Peaks,
): Promise<{ targets: Target[]; details: Record<string, unknown> }> {
  return stage.session.nested(async (session) => {
    const { progress } = stage;
    const model = await stage.input.load(stage.session);
    const inner = { ...stage, session };
    const curves = await estimateCurves(inner, model, space, settings, peaks);

    // The last samples, since the estimate has read the first.
    const all = (await stage.samples("calibration")).toReversed();
    const samples = sliceFrom(all, 0, tokensFor(SCORING, all));
    const scorer = await Scorer.open(session, await stage.parent.load(stage.session), samples);
    const overlaysOf = roundingOverlays(inner, model, settings, peaks);
    const { fitness } = await resumable(async (allocations, centre) => {
      const candidates: Overlay[][] = [];
      for (const allocation of allocations)
        candidates.push(await overlaysOf(space.targetsAt(allocation)));
      const anchor = centre && (await overlaysOf(space.targetsAt(centre)));
      const metrics = { esap: divergence(scoredTokens).esap };
      const scores = await scorer.score(model, candidates, metrics, undefined, anchor);
      return scores.map(({ esap }) => esap.perSample);
    }, stage.savepoints);
    const board = new Scoreboard(space, fitness);
    const searching = progress.part(0.6, 1, "searching").watchedBy((figures) => {
      if ("generation" in figures)
        progress.draw(searchChart(figures, board.fitnessOf(space.uniform())));
    });
    const options = { ...EVOLUTION, generations: settings.generations };
    await searchFast(board, curves, options, new Random(stage.seed, "widths"), searching);

    const uniform = board.fitnessOf(space.uniform());
    const { allocation, fitness: searched } = board.best;
    progress.draw(bitWidthChart(space, allocation));
    const bits = Object.fromEntries(
      space.units.map(({ name }, at) => [name, space.widths[allocation[at]]]),
    );
    return {
      targets: space.targetsAt(allocation),
      details: { search: { bits, esap: { uniform, searched }, scorings: board.scorings } },
    };
  });
}
