import { type Mask, MASK_FORMAT } from "../../algorithms/pruning/mask";
import { evolve } from "../../algorithms/search/evolution";
import { searchFast } from "../../algorithms/search/fast";
import { sharedAndSaved } from "../../algorithms/search/resume";
import { type Fitness, Scoreboard } from "../../algorithms/search/scoreboard";
import { scoreShare } from "../../algorithms/search/shares";
import type { Allocation, SearchSpace } from "../../algorithms/search/space";
import { scoredTokens, Scorer } from "../../inference/scorer";
import { argMax, range } from "../../numbers";
import type { Progress } from "../../progress";
import { Random, seedFor } from "../../random";
import type { Stage } from "../../stage/method";
import { divergence } from "../../tensor/kernels";
import { searchCharts } from "./charts";
import { type Calibration, calibrationOf, type Ranking } from "./calibration";
import { criteriaFor } from "./criteria";
import { Candidates, fitnessMetric } from "./fitness";
import type { Settings } from "./options";
import { prunableLayers, searchSpace } from "./units";

const { esap } = divergence(scoredTokens);

function warnOfUnvisited(stage: Stage, { unvisited }: Ranking): void {
  const count = Object.values(unvisited).flat().length;
  if (count === 0) return;
  const [experts, look] = count === 1 ? ["1 expert", "looks"] : [`${count} experts`, "look"];
  stage.warn(
    `${experts} saw no calibration token, and so ${look} unimportant (see unvisited in the ` +
      "report). Calibrate on more text, or on more varied text.",
  );
}

/** A search and each of its peers start from this context. */
interface SearchContext {
  space: SearchSpace;
  calibration: Calibration;
  scorer: Scorer;
  candidatesBy: (ranking: Ranking) => Candidates;
  fitnessOf: (candidates: Candidates) => Fitness;
}

async function prepareSearch(stage: Stage, settings: Settings): Promise<SearchContext> {
  const { session, input } = stage;
  const layers = prunableLayers(input.layout, settings.units);
  const model = await input.load(session);
  const scorer = await Scorer.open(session, model, await stage.samples("search"));
  const metric = fitnessMetric(settings.fitness, scorer.tokens, seedFor(stage.seed, "draws"));
  return {
    space: searchSpace(layers, settings),
    calibration: calibrationOf(stage, settings),
    scorer,
    candidatesBy: (ranking) =>
      new Candidates(input.layout, model, ranking.layers, settings.granularity),
    fitnessOf: (candidates) => async (allocations, centre) => {
      const scores = await candidates.score(scorer, allocations, { metric }, centre);
      return scores.map((score) => score.metric.perSample);
    },
  };
}

/** Scores allocations as a peer, under the criterion that the search has chosen. */
export async function assistSearch(
  stage: Stage,
  settings: Settings,
  criterion: unknown,
): Promise<(share: unknown) => Promise<unknown>> {
  const { calibration, candidatesBy, fitnessOf } = await prepareSearch(stage, settings);
  const fitness = fitnessOf(
    candidatesBy(await calibration.rank(String(criterion), stage.progress)),
  );
  return (share) => scoreShare(fitness, share);
}

/** For `auto`, measures ESAP at the uniform allocation under each criterion, and takes the best. */
async function chooseRanking(
  { calibration, space, scorer, candidatesBy }: SearchContext,
  { criterion, units }: Settings,
  progress: Progress,
): Promise<{ ranking: Ranking; criteria?: Record<string, number> }> {
  if (criterion !== "auto") return { ranking: await calibration.rank(criterion, progress) };
  const names = criteriaFor(units);
  const rankings: Ranking[] = [];
  const criteria: Record<string, number> = {};
  for (const [at, name] of names.entries()) {
    const ranking = await calibration.rank(
      name,
      progress.part(at / names.length, (at + 1) / names.length),
    );
    const [scores] = await candidatesBy(ranking).score(scorer, [space.uniform()], { esap });
    rankings.push(ranking);
    criteria[name] = scores.esap.perSample;
  }
  return { ranking: rankings[argMax(Object.values(criteria))], criteria };
}

/** Ranks each layer's units, and then searches for the allocation r: how many each layer loses. */
export async function findMask(
  stage: Stage,
  settings: Settings,
): Promise<{ mask: Mask; details: Record<string, unknown> }> {
  const { units, granularity: unitSize } = settings;
  const context = await prepareSearch(stage, settings);
  const { space, calibration, scorer, candidatesBy, fitnessOf } = context;
  const search = space.hasOneAllocation ? "uniform" : settings.search;
  const searchStart = { uniform: 0.9, fast: 0.5, paper: 0.1 }[search];
  const calibrating = stage.progress.part(0, searchStart, "calibrating");

  // This time includes calibration, and the original model's forward pass.
  const started = performance.now();
  const { ranking, criteria } = await chooseRanking(context, settings, calibrating.part(0, 0.7));
  const { criterion, unvisited } = ranking;
  warnOfUnvisited(stage, ranking);
  const curves =
    search === "fast" ? await calibration.curves(ranking, calibrating.part(0.7, 1)) : [];

  const searching = stage.progress.part(searchStart, 1, "searching");
  const candidates = candidatesBy(ranking);
  const resumed = await sharedAndSaved(stage, criterion, fitnessOf(candidates));
  const board = new Scoreboard(space, resumed.fitness);
  const maskAt = (allocation: Allocation): Mask => {
    const layers = candidates.maskLayers(allocation);
    return { format: MASK_FORMAT, units, unitSize, criterion, layers };
  };
  const show = searchCharts(searching, board, settings, maskAt);
  const random = new Random(stage.seed, "search");
  if (search === "fast") {
    const byUnits = curves.map((curve, layer) =>
      range(space.caps[layer] + 1).map((units) => curve[units * unitSize]),
    );
    await searchFast(board, byUnits, settings, random, searching.watchedBy(show));
  } else if (search === "paper") {
    await evolve(board, settings, random, searching.watchedBy(show));
  } else {
    await board.score([space.uniform()]);
  }
  show({});
  const searchSeconds = resumed.earlierSeconds + (performance.now() - started) / 1000;

  async function esapOf(allocations: Allocation[]): Promise<number[]> {
    if (settings.fitness === "esap") return board.score(allocations);
    const scores = await candidates.score(scorer, allocations, { esap });
    return scores.map((score) => score.esap.perSample);
  }
  const { allocation } = board.best;
  const [fitness, uniformFitness] = await esapOf([allocation, space.uniform()]);
  const { scorings } = board;
  return {
    mask: maskAt(allocation),
    details: { fitness, uniformFitness, searchSeconds, scorings, criteria, unvisited },
  };
}
