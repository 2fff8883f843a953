/** Searches for how many experts each layer runs. An allocation is how many each layer skips. */
import { evolve } from "../../algorithms/search/evolution";
import { searchFast } from "../../algorithms/search/fast";
import { fitnessChart } from "../../algorithms/search/fitness-chart";
import { sharedAndSaved } from "../../algorithms/search/resume";
import { type Fitness, Scoreboard } from "../../algorithms/search/scoreboard";
import { type Allocation, type Curves, SearchSpace } from "../../algorithms/search/space";
import { estimationIn, klOfChanges } from "../../algorithms/sensitivity/fisher";
import { type MixtureOfExperts, moeLayersOf } from "../../families/architecture";
import { scoredTokens, Scorer } from "../../inference/scorer";
import type { Model } from "../../model/model";
import { sum } from "../../numbers";
import type { Progress } from "../../progress";
import { Random } from "../../random";
import type { Stage } from "../../stage/method";
import { divergence } from "../../tensor/kernels";
import type { Overlay } from "../../tensor/overlay";
import type { Tensor } from "../../tensor/tensor";
import type { Settings } from "./options";
import { fixedCount, routingOverlays } from "./policies";
import { shapedSchedules } from "./shapes";

const MOVES = { maxShift: 2, maxMoves: 3 };
const ELITES = 4;
const { esap, kl } = divergence(scoredTokens);

export function scheduleSpace(moeLayers: readonly MixtureOfExperts[], meanK: number): SearchSpace {
  const sizes = moeLayers.map(({ topK }) => topK);
  // In floating point, 2.3 times 10 is a little under 23.
  const total = Math.floor(meanK * sizes.length + 1e-9);
  return new SearchSpace(
    sizes.map((size) => size - 1),
    sum(sizes) - total,
    sizes,
  );
}

/** Turns an allocation into counts, and counts into an allocation. */
export function flipped({ sizes }: SearchSpace, allocation: Allocation): number[] {
  return allocation.map((count, layer) => sizes[layer] - count);
}

/** Builds and scores the model for each allocation. */
export class Schedules {
  /** The overlays are indexed by layer, and then by the number of experts skipped. */
  readonly overlays: Overlay[][][];

  constructor(
    private readonly model: Model,
    private readonly scorer: Scorer,
    moeLayers: readonly MixtureOfExperts[],
    { mixing }: Settings,
  ) {
    this.overlays = moeLayers.map((moe) =>
      Array.from({ length: moe.topK }, (_, skipped) =>
        routingOverlays(moe, fixedCount(moe, moe.topK - skipped, mixing)),
      ),
    );
  }

  static async open(stage: Stage, settings: Settings): Promise<Schedules> {
    const { session, input } = stage;
    const model = await input.load(session);
    const scorer = await Scorer.open(session, model, await stage.samples("search"));
    return new Schedules(model, scorer, moeLayersOf(input.layout.architecture), settings);
  }

  score<Metric extends string>(
    allocations: readonly Allocation[],
    metrics: Record<Metric, Tensor>,
    centre?: Allocation,
  ) {
    const overlaysOf = (allocation: Allocation): Overlay[] =>
      allocation.flatMap((skipped, layer) => this.overlays[layer][skipped]);
    return this.scorer.score(
      this.model,
      allocations.map(overlaysOf),
      metrics,
      undefined,
      centre && overlaysOf(centre),
    );
  }

  readonly fitness: Fitness = async (allocations, centre) =>
    (await this.score(allocations, { esap }, centre)).map((score) => score.esap.perSample);
}

/** Picks up to `count` shapes, evenly spaced among all that meet the budget. */
function someShapes(space: SearchSpace, count: number): Allocation[] {
  const { sizes, budget } = space;
  const all = shapedSchedules(sizes.length, sizes[0], sum(sizes) - budget);
  const stride = Math.ceil(all.length / count);
  return all.filter((_, at) => at % stride === 0).map((schedule) => flipped(space, schedule));
}

/** Estimates each layer's KL by the number of experts that it skips. */
async function skippingCurves(
  stage: Stage,
  { overlays }: Schedules,
  progress: Progress,
): Promise<Curves> {
  const samples = await stage.samples("search");
  const modules = moeLayersOf(stage.input.layout.architecture).map(({ module }, layer) => {
    return { module, changes: overlays[layer] };
  });
  return klOfChanges(await estimationIn(stage, "skipping", { samples, progress }), modules);
}

export async function findSchedule(
  stage: Stage,
  space: SearchSpace,
  settings: Settings,
): Promise<{ schedule: number[]; details: Record<string, unknown> }> {
  const schedules = await Schedules.open(stage, settings);
  const started = performance.now();
  const resumed = await sharedAndSaved(stage, null, schedules.fitness);
  const board = new Scoreboard(space, resumed.fitness);
  const uniform = space.uniform();
  const searching = stage.progress.part(0, 1, "searching").watchedBy((figures) => {
    const chart = fitnessChart(figures, "ESAP", board.fitnessOf(uniform));
    if (chart) stage.progress.draw(chart);
  });

  const { population, generations, search } = settings;
  await board.score([uniform, ...(search === "shapes" ? someShapes(space, population) : [])]);
  if (search !== "shapes" && !space.hasOneAllocation) {
    const options = {
      ...MOVES,
      population,
      generations,
      elites: Math.min(ELITES, Math.floor(population / 2)),
    };
    const random = new Random(stage.seed, "search");
    if (search === "fast") {
      const curves = await skippingCurves(
        stage,
        schedules,
        stage.progress.part(0, 0.5, "measuring each layer"),
      );
      await searchFast(board, curves, options, random, searching.part(0.5, 1, "searching"));
    } else {
      await evolve(board, options, random, searching);
    }
  }

  // ESAP barely reflects a rare token that goes badly wrong, so a schedule must also be no worse
  // than the uniform one by KL.
  const leaders = board.leaders(ELITES).map(({ allocation }) => allocation);
  const [ofUniform, ...ofLeaders] = await schedules.score([uniform, ...leaders], { kl });
  const chosen =
    leaders.find((_, at) => ofLeaders[at].kl.perToken <= ofUniform.kl.perToken) ?? uniform;
  const details = {
    fitness: board.fitnessOf(chosen),
    uniformFitness: board.fitnessOf(uniform),
    scorings: board.scorings,
    searchSeconds: resumed.earlierSeconds + (performance.now() - started) / 1000,
  };
  return { schedule: flipped(space, chosen), details };
}
