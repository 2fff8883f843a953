import { scoredTokens, Scorer } from "../../evaluate/scorer";
import { argMax } from "../../numbers";
import { MASK_FORMAT, type Mask } from "../../pruning/mask";
import { Random, seedFor } from "../../random";
import { evolve } from "../../search/evolution";
import { searchFast } from "../../search/fast";
import { Scoreboard } from "../../search/scoreboard";
import type { Allocation, SearchSpace } from "../../search/space";
import { divergence } from "../../tensor/kernels";
import type { Stage } from "../method";
import { CALIBRATIONS, criteriaFor, type Calibration } from "./criteria";
import { Candidates, fitnessMetric } from "./fitness";
import type { Settings } from "./options";
import { prunableLayers, searchSpace } from "./units";

const SEARCHES = { fast: searchFast, paper: evolve };
const { esap } = divergence(scoredTokens);

/** ESAP at the uniform allocation, by each criterion. */
async function compareCriteria(
  scorer: Scorer,
  space: SearchSpace,
  criteria: readonly string[],
  candidatesBy: (criterion: string) => Candidates,
): Promise<Record<string, number>> {
  const figures: Record<string, number> = {};
  for (const criterion of criteria) {
    const [scores] = await candidatesBy(criterion).score(scorer, [space.uniform()], { esap });
    figures[criterion] = scores.esap.perSample;
  }
  return figures;
}

function warnOfUnvisited(stage: Stage, { unvisited }: Calibration): void {
  const count = Object.values(unvisited).flat().length;
  if (count === 0) return;
  stage.warn(
    `${count} experts saw no calibration token, and are the first to go (the report lists them ` +
      "under unvisited). Calibrate on more text, or on more varied text.",
  );
}

/** Ranks each layer's units, and then searches for how many each layer gives up. */
export async function findMask(
  stage: Stage,
  settings: Settings,
): Promise<{ mask: Mask; details: Record<string, unknown> }> {
  const { session, input, progress } = stage;
  const { units, granularity: unitSize } = settings;
  const layers = prunableLayers(input.layout, units);
  const space = searchSpace(layers, settings);
  const calibration = await CALIBRATIONS[units](
    stage,
    layers,
    progress.part(0, 0.1, "calibrating"),
  );
  warnOfUnvisited(stage, calibration);

  const searching = progress.part(0.1, 1, "searching");
  const model = await input.load(session);
  const samples = await stage.samples("search");
  const started = performance.now();
  const scorer = await Scorer.open(session, model, samples);
  const candidatesBy = (criterion: string): Candidates =>
    new Candidates(input.layout, model, calibration.rank(criterion), unitSize);

  let criterion: string = settings.criterion;
  let criteria: Record<string, number> | undefined;
  if (criterion === "auto") {
    criteria = await compareCriteria(scorer, space, criteriaFor(units), candidatesBy);
    criterion = Object.keys(criteria)[argMax(Object.values(criteria))];
  }

  const candidates = candidatesBy(criterion);
  const metric = fitnessMetric(settings.fitness, scorer.tokens, seedFor(stage.seed, "draws"));
  const board = new Scoreboard(space, async (allocations, centre) => {
    const scores = await candidates.score(scorer, allocations, { metric }, centre);
    return scores.map((score) => score.metric.perSample);
  });
  if (settings.search === "uniform" || space.hasOneAllocation) {
    await board.score([space.uniform()]);
  } else {
    await SEARCHES[settings.search](board, settings, new Random(stage.seed, "search"), searching);
  }
  const searchSeconds = (performance.now() - started) / 1000;

  async function esapOf(allocations: Allocation[]): Promise<number[]> {
    if (settings.fitness === "esap") return board.score(allocations);
    const scores = await candidates.score(scorer, allocations, { esap });
    return scores.map((score) => score.esap.perSample);
  }
  const { allocation } = board.best;
  const [fitness, uniformFitness] = await esapOf([allocation, space.uniform()]);
  const { scorings } = board;
  const { unvisited } = calibration;
  return {
    mask: {
      format: MASK_FORMAT,
      units,
      unitSize,
      criterion,
      layers: candidates.maskLayers(allocation),
    },
    details: { fitness, uniformFitness, searchSeconds, scorings, criteria, unvisited },
  };
}
