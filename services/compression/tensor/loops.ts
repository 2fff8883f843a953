/** Loops that would be too slow as expressions. Each takes a stack of problems along its first axis. */
import { trace } from "./program";
import { Tensor } from "./tensor";

/**
 * Rounds the rows of each matrix from the last to the first, and gives them as they were when they
 * were rounded. Row k first gains `feedback[k, j] * (values[j] - rounded[j])` for each j above k.
 * `round` is given a row and the same row of each operand, and may use only a decoder's ops.
 */
export function feedErrorsForward<Name extends string>(
  values: Tensor,
  feedback: Tensor,
  operands: Readonly<Partial<Record<Name, Tensor>>>,
  round: (row: Tensor, operand: (name: Name) => Tensor) => Tensor,
): Tensor {
  const program = trace([round(Tensor.input("values"), (name) => Tensor.input(name))]);
  const [names, tensors] = [Object.keys(operands), Object.values(operands) as Tensor[]];
  return new Tensor("feedErrorsForward", [
    values,
    feedback,
    JSON.stringify(program),
    names,
    tensors,
  ]);
}

/** Both are problems x points x coordinates. A distance is the weighted sum of squares. */
export interface WeightedPoints {
  points: Tensor;
  weights: Tensor;
}

/** The centres that Lloyd's rounds reach from a k-means++ start. */
export function kMeans(
  { points, weights }: WeightedPoints,
  { count, rounds, seed }: { count: number; rounds: number; seed: number },
): Tensor {
  return new Tensor("kMeans", [points, weights, count, rounds, seed]);
}

/** For each point, the position of its nearest centre. */
export function nearestCentres({ points, weights }: WeightedPoints, centres: Tensor): Tensor {
  return new Tensor("nearestCentres", [points, weights, centres]);
}

/** An order that starts at the first point, and always goes on to the nearest one left. */
export function nearestChain(points: Tensor): Tensor {
  return new Tensor("nearestChain", [points]);
}
