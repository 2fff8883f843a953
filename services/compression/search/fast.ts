import { mean } from "../numbers";
import type { Progress } from "../progress";
import type { Random } from "../random";
import { breed, scoreGeneration, type EvolutionOptions } from "./evolution";
import { distinct, type Scoreboard } from "./scoreboard";
import type { Allocation } from "./space";
import { Surrogate } from "./surrogate";

/** How far each round probes, as a share of a layer's units. */
const PROBE_SHARES = [3 / 16, 2 / 16, 1 / 16, 1 / 32];
/** How many of a surrogate's favourites are really scored. */
const TRIALS = 4;
/** Breeding is free beside scoring, so the surrogate chooses among this many populations. */
const BROODS = 8;
/** Generations in a row that may find nothing better. */
const PATIENCE = 2;
const PROBING_SHARE = 0.85;

function favourites(board: Scoreboard, surrogate: Surrogate, all: Allocation[]): Allocation[] {
  return distinct(all)
    .filter((allocation) => !board.has(allocation))
    .sort((a, b) => surrogate.gainOf(b) - surrogate.gainOf(a))
    .slice(0, TRIALS);
}

/**
 * Climbs a surrogate that is fitted again around each new best allocation, then evolves from there,
 * scoring only the children that the surrogate favours.
 */
export async function searchFast(
  board: Scoreboard,
  options: EvolutionOptions,
  random: Random,
  progress: Progress,
): Promise<void> {
  const { space } = board;
  let centre = space.uniform();
  let surrogate: Surrogate | undefined;
  let generation = 0;

  for (const share of PROBE_SHARES) {
    const distance = Math.max(1, Math.round(share * mean(space.sizes)));
    surrogate = await Surrogate.fit(board, centre, distance);
    const figures = await scoreGeneration(board, generation++, surrogate.mostPromising(TRIALS));
    progress.report((PROBING_SHARE * generation) / PROBE_SHARES.length, figures);
    centre = board.best.allocation;
  }

  let stale = 0;
  for (let bred = 1; surrogate && bred <= options.generations && stale < PATIENCE; bred++) {
    const before = board.best.fitness;
    const children = breed(board, BROODS * options.population, options, random);
    const chosen = favourites(board, surrogate, children);
    const figures = await scoreGeneration(board, generation++, chosen);
    // The end is not known ahead, so each generation takes a share of what is left.
    progress.report(1 - (1 - PROBING_SHARE) / (bred + 1), figures);
    stale = board.best.fitness > before ? 0 : stale + 1;
  }
  progress.report(1);
}
