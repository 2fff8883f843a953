/** ASET: each token runs as many experts as its router is unsure. */
import type { Tensor } from "../../tensor/tensor";

export interface Thresholds {
  thetaMin: number;
  thetaMax: number;
  gamma: number;
}

/** Each has an axis of length 1 after the tokens'. */
export interface Decision {
  candidates: Tensor;
  ambiguity: Tensor;
  theta: Tensor;
  count: Tensor;
}

/** The least number of leading experts whose running sum reaches the goal, and at most `most`. */
function leastReaching(sums: Tensor, goal: Tensor | number, most: number): Tensor {
  return sums.less(goal).sum(-1).add(1).clamp(null, most).unsqueeze(-1);
}

/** From a router's logits. It uses only ops that a checkpoint may store. */
export function decide(
  logits: Tensor,
  experts: number,
  topK: number,
  { thetaMin, thetaMax, gamma }: Thresholds,
): Decision {
  const sorted = logits.cast("F32").softmax(-1).topK(experts).values;
  const sums = sorted.cumulativeSum(-1);
  const candidates = leastReaching(sums, thetaMax, experts);
  const isCandidate = sorted.onesLike().cumulativeSum(-1).less(candidates.add(1));
  const shares = sorted.mul(isCandidate).div(sums.gather(-1, candidates.sub(1)));
  const entropy = shares.mul(shares.clamp(1e-30, null).log()).sum(-1).neg().unsqueeze(-1);
  // One candidate has no entropy, whatever it is divided by.
  const ambiguity = entropy.div(candidates.clamp(2, null).log()).clamp(0, 1);
  const theta = ambiguity
    .pow(gamma)
    .mul(thetaMax - thetaMin)
    .add(thetaMin);
  const goal = theta.mul(sums.narrow(-1, topK - 1, 1));
  return { candidates, ambiguity, theta, count: leastReaching(sums, goal, topK) };
}

export const PATH_END = 3;

/**
 * One path from top-1 at 0 to the model's own top k at its end. Its middle third moves thetaMin
 * alone, and the others move thetaMax to reach what that cannot.
 */
export function thresholdsAt(place: number, thetaMax: number, gamma: number): Thresholds {
  if (place <= 1) return { thetaMin: 0, thetaMax: place * thetaMax, gamma };
  if (place <= 2) return { thetaMin: (place - 1) * thetaMax, thetaMax, gamma };
  const both = thetaMax + (place - 2) * (1 - thetaMax);
  return { thetaMin: both, thetaMax: both, gamma };
}
