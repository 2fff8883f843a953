/** Tucker decomposition: a tensor as a small core, and a factor along each truncated axis. */
import { largest, product, range, sum } from "../../numbers";
import type { Session } from "../../tensor/session";
import { Tensor } from "../../tensor/tensor";

/** Each axis has a rank. An axis that keeps its length has no factor. */
export type Ranks = readonly number[];

export interface Tucker {
  core: Tensor;
  /** Each axis's factor, as a length x rank matrix. */
  factors: readonly (Tensor | undefined)[];
}

export interface FittedTucker extends Tucker {
  ranks: Ranks;
  /** The squared error over the tensor's squared norm. */
  error: number;
}

export function tuckerValues(shape: readonly number[], ranks: Ranks): number {
  return (
    product(ranks) + sum(ranks.map((rank, axis) => (rank < shape[axis] ? shape[axis] * rank : 0)))
  );
}

/** Multiplies one axis by a matrix, whose rows become that axis. */
export function alongAxis(tensor: Tensor, axis: number, matrix: Tensor): Tensor {
  return tensor.transpose(axis, -1).matmul(matrix.transpose()).transpose(axis, -1);
}

export function expanded({ core, factors }: Tucker): Tensor {
  return factors.reduce<Tensor>(
    (tensor, factor, axis) => (factor ? alongAxis(tensor, axis, factor) : tensor),
    core,
  );
}

function projected(tensor: Tensor, factors: Tucker["factors"]): Tensor {
  return expanded({ core: tensor, factors: factors.map((factor) => factor?.transpose()) });
}

/** The left singular vectors of the tensor unfolded along an axis, the strongest first. */
function basisAlong(tensor: Tensor, axis: number): Tensor {
  const unfolded = tensor.transpose(axis, 0).flatten(1);
  // The Gram matrix of a large tensor would overflow.
  const scaled = unfolded.div(unfolded.abs().max().clamp(1e-30, null));
  return scaled.matmul(scaled.transpose()).cast("F64").eigen().vectors.cast("F32");
}

/**
 * For every choice of ranks along the `free` axes, the highest rank along the `solved` one that
 * stays within the budget of values. The other axes keep their lengths.
 */
export function ranksWithin(
  shape: readonly number[],
  budget: number,
  { free, solved }: { free: readonly number[]; solved: number },
): Ranks[] {
  let choices: Ranks[] = [shape];
  for (const axis of free)
    choices = choices.flatMap((ranks) => range(shape[axis]).map((at) => ranks.with(axis, at + 1)));
  return choices.flatMap((whole) => {
    if (tuckerValues(shape, whole) <= budget) return [whole];
    const fixed = tuckerValues(shape, whole.with(solved, 0));
    const each = product(whole.with(solved, 1)) + shape[solved];
    const rank = Math.floor((budget - fixed) / each);
    return rank >= 1 ? [whole.with(solved, rank)] : [];
  });
}

/** Gives the candidate ranks that store the most values, if there are any. */
export function fullest(shape: readonly number[], candidates: readonly Ranks[]): Ranks | undefined {
  return candidates.reduce<Ranks | undefined>(
    (best, ranks) =>
      best && tuckerValues(shape, best) >= tuckerValues(shape, ranks) ? best : ranks,
    undefined,
  );
}

/** Gives the basis of each axis that some candidate truncates. */
async function basesFor(
  session: Session,
  tensor: Tensor,
  shape: readonly number[],
  candidates: readonly Ranks[],
): Promise<{ cutAxes: number[]; bases: Tucker["factors"] }> {
  const axes = range(shape.length);
  const cutAxes = axes.filter((axis) => candidates.some((ranks) => ranks[axis] < shape[axis]));
  const held = await session.keep(cutAxes.map((axis) => basisAlong(tensor, axis)));
  const bases = axes.map((axis) =>
    cutAxes.includes(axis) ? held[cutAxes.indexOf(axis)] : undefined,
  );
  return { cutAxes, bases };
}

/** Gives the energy that each candidate's leading block of the full core holds. */
function keptEnergies(
  fullCore: Tensor,
  shape: readonly number[],
  cutAxes: readonly number[],
  candidates: readonly Ranks[],
): Tensor {
  let energies = fullCore.cast("F64").pow(2);
  for (const axis of range(shape.length).reverse())
    energies = cutAxes.includes(axis) ? energies.cumulativeSum(axis) : energies.sum(axis);
  const corners = candidates.map((ranks) =>
    cutAxes.reduce((at, axis) => at * shape[axis] + ranks[axis] - 1, 0),
  );
  return energies.flatten().indexSelect(0, corners);
}

/** Gives the squared error of HOSVD at the best ranks of each list of candidates. */
export async function leastLosses(
  session: Session,
  given: Tensor,
  shape: readonly number[],
  lists: readonly (readonly Ranks[])[],
): Promise<number[]> {
  const [tensor] = await session.keep([given]);
  const { cutAxes, bases } = await basesFor(session, tensor, shape, lists.flat());
  const kept = keptEnergies(projected(tensor, bases), shape, cutAxes, [shape, ...lists.flat()]);
  const [all, ...each] = await session.values(kept);
  return lists.map(({ length }) => Math.max(all - largest(each.splice(0, length), Number), 0));
}

/**
 * Fits by HOSVD at the best candidate ranks. Each sweep then refits every factor to the others
 * (HOOI).
 */
export async function fitTucker(
  session: Session,
  given: Tensor,
  shape: readonly number[],
  candidates: readonly Ranks[],
  sweeps: number,
): Promise<FittedTucker> {
  const [tensor] = await session.keep([given]);
  const axes = range(shape.length);
  const { cutAxes, bases } = await basesFor(session, tensor, shape, candidates);
  const energies = keptEnergies(projected(tensor, bases), shape, cutAxes, candidates);
  const [best] = candidates.length > 1 ? await session.values(energies.argMax(0)) : [0];
  const ranks = candidates[best];

  let factors = bases.map((basis, axis) =>
    ranks[axis] < shape[axis] ? basis?.narrow(1, 0, ranks[axis]) : undefined,
  );
  const factored = axes.filter((axis) => factors[axis]);
  // One factor alone is the best already.
  for (let sweep = 0; sweep < sweeps && factored.length > 1; sweep++) {
    for (const axis of factored) {
      const basis = basisAlong(projected(tensor, factors.with(axis, undefined)), axis);
      const [factor] = await session.keep([basis.narrow(1, 0, ranks[axis])]);
      factors = factors.with(axis, factor);
    }
  }

  const [core] = await session.keep([projected(tensor, factors)]);
  const squaredNorms = [core, tensor].map((one) => one.cast("F64").pow(2).sum());
  const [kept, all] = await session.values(Tensor.stack(squaredNorms));
  return { core, factors, ranks, error: all > 0 ? Math.max(1 - kept / all, 0) : 0 };
}
