/** Chooses each unit's bit width by estimated KL, and judges by the RTN-quantized model's ESAP. */
import type { Peaks } from "../../algorithms/quantization/half-precision";
import { searchFast } from "../../algorithms/search/fast";
import { resumable } from "../../algorithms/search/resume";
import { Scoreboard } from "../../algorithms/search/scoreboard";
import type { Allocation } from "../../algorithms/search/space";
import { estimationIn } from "../../algorithms/sensitivity/fisher";
import type { Bars, Series } from "../../charts";
import { matrixOf, oriented } from "../../checkpoint/matrices";
import { heldRanges } from "../../encodings/grid";
import { scoredTokens, Scorer } from "../../inference/scorer";
import type { Model } from "../../model/model";
import { Random } from "../../random";
import type { Stage } from "../../stage/method";
import { divergence } from "../../tensor/kernels";
import { overlay, type Overlay } from "../../tensor/overlay";
import { atBitWidth, type BitWidthSpace } from "./bit-width-space";
import { powerOf, type Settings } from "./options";
import { gridFor, type Target } from "./targets";
import { klOfUnits } from "./unit-kl";

const SAMPLES_SCORED = 16;
const EVOLUTION = { population: 12, elites: 4, maxShift: 1, maxMoves: 2 };

/** The overlays that quantize a unit by RTN, by unit and then by bit width. */
type UnitOverlays = Overlay[][][];

async function unitOverlays(
  { session, input }: Stage,
  model: Model,
  space: BitWidthSpace,
  settings: Settings,
  peaks: Peaks,
): Promise<{ units: UnitOverlays; pinned: Overlay[] }> {
  const { layout } = input;
  async function quantized(targets: readonly Target[]): Promise<Overlay[]> {
    const overlays: Overlay[] = [];
    for (const target of targets) {
      const { linear } = target;
      const grid = gridFor(layout, target, peaks);
      const matrix = matrixOf(linear, model.parameter(linear.weight));
      const ranges = await heldRanges(session, grid.ranges(matrix, powerOf(settings)));
      const rounded = oriented(linear, grid.roundToNearest(matrix, ranges));
      overlays.push(...layout.sitesOf(linear.weight).map((path) => overlay.weight(path, rounded)));
    }
    return overlays;
  }

  const units: UnitOverlays = space.units.map(() => []);
  for (const [unit, { targets }] of space.units.entries()) {
    for (const bits of space.widths) {
      units[unit].push(await quantized(targets.map((target) => atBitWidth(target, bits))));
    }
  }
  const pinned = space.targetsAt(space.uniform()).filter(({ isPinned }) => isPinned);
  return { units, pinned: await quantized(pinned) };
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
    const samples = (await stage.samples("calibration")).slice(0, SAMPLES_SCORED);
    const { units, pinned } = await unitOverlays(
      { ...stage, session },
      model,
      space,
      settings,
      peaks,
    );
    const measuring = progress.part(0, 0.5, "measuring each layer");
    const estimation = await estimationIn(stage, "bit widths", { samples, progress: measuring });
    const curves = await klOfUnits(
      stage.input.layout,
      estimation,
      space.units.map(({ name }, at) => ({ module: name, changes: units[at] })),
    );

    const scorer = await Scorer.open(session, await stage.parent.load(stage.session), samples);
    const overlaysOf = (allocation: Allocation): Overlay[] => [
      ...pinned,
      ...allocation.flatMap((choice, unit) => units[unit][choice]),
    ];
    const { fitness } = await resumable(async (allocations, centre) => {
      const metrics = { esap: divergence(scoredTokens).esap };
      const anchor = centre && overlaysOf(centre);
      const scores = await scorer.score(
        model,
        allocations.map(overlaysOf),
        metrics,
        undefined,
        anchor,
      );
      return scores.map(({ esap }) => esap.perSample);
    }, stage.savepoints);
    const board = new Scoreboard(space, fitness);
    const searching = progress.part(0.5, 1, "searching").watchedBy((figures) => {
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
