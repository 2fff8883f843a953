/** An evolution in which an estimate of KL chooses the start, and the children worth scoring. */
import { argMax, range, sum } from "../../numbers";
import type { Progress } from "../../progress";
import type { Random } from "../../random";
import { type EvolutionOptions, scoreGeneration } from "./evolution";
import type { Scoreboard } from "./scoreboard";
import type { Allocation, Curves, Space } from "./space";

/**
 * The estimate is local, and too low for a layer that changes much. A higher power of it spreads
 * the damage more evenly, so the best allocation under each of these is scored.
 */
const POWERS = [1, 1.5, 2, 3];
/** The first generation is the largest: the uniform allocation, and one for each power. */
export const LARGEST_GENERATION = 1 + POWERS.length;
/** The children that are scored in a generation. */
const CHILDREN = 4;
export const MOST_SCORINGS = 20;
/** Mutation costs nothing beside scoring, so the estimate chooses among this many populations. */
const BROODS = 16;

export function estimatedKl(curves: Curves, allocation: Allocation): number {
  return sum(allocation.map((choice, layer) => curves[layer][choice]));
}

/** The elites take turns, and each gives the new child that has the lowest estimate. */
function favouriteChildren(
  board: Scoreboard<Space>,
  curves: Curves,
  options: EvolutionOptions,
  random: Random,
): Allocation[] {
  const elites = board.leaders(options.elites);
  const chosen = new Map<string, Allocation>();
  for (const turn of range(Math.min(CHILDREN, MOST_SCORINGS - board.scorings))) {
    const parent = elites[turn % elites.length].allocation;
    const children = range(BROODS * options.population)
      .map(() => board.space.mutate(parent, options, random))
      .filter((child) => !board.has(child) && !chosen.has(child.join()));
    if (children.length === 0) continue;
    const child = children[argMax(children.map((one) => -estimatedKl(curves, one)))];
    chosen.set(child.join(), child);
  }
  return [...chosen.values()];
}

/** Stops at the first generation that finds nothing better, or after `MOST_SCORINGS`. */
export async function searchFast(
  board: Scoreboard<Space>,
  curves: Curves,
  { powers = POWERS, ...options }: EvolutionOptions & { powers?: readonly number[] },
  random: Random,
  progress: Progress,
): Promise<void> {
  const { space } = board;
  const powered = (power: number): Curves => curves.map((own) => own.map((kl) => kl ** power));
  let members = [space.uniform(), ...powers.flatMap((power) => space.cheapest(powered(power)))];
  let best = -Infinity;
  for (let generation = 0; members.length > 0; generation++) {
    const figures = await scoreGeneration(board, generation, members);
    progress.report(Math.min(board.scorings / MOST_SCORINGS, 1), figures);
    if (board.best.fitness <= best || generation >= options.generations) break;
    best = board.best.fitness;
    board.centre = board.best.allocation;
    members = favouriteChildren(board, curves, options, random);
  }
  progress.report(1);
}
