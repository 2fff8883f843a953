/**
 * Fits T ≈ G ×₁ U₁ ×₂ U₂ ×₃ U₃ (Eq. 3) to a tensor of experts x out x in, with errors weighted
 * along outputs and inputs. `core` is G, and `factors` are U₁, U₂ and U₃.
 */
import {
  alongAxis,
  type FittedTucker,
  fitTucker,
  leastLosses,
  type Ranks,
} from "../../algorithms/decomposition/tucker";
import type { Session } from "../../tensor/session";
import type { Tensor } from "../../tensor/tensor";
import type { Settings } from "./options";

/**
 * The covariances of output gradients and of inputs, at any scale. A missing side is unweighted.
 */
export interface Covariances {
  outputs?: Tensor;
  inputs?: Tensor;
}

/** Returns a covariance's square root and its inverse, after scaling to a mean eigenvalue of 1. */
function rootsOf(covariance: Tensor, floor: number): [root: Tensor, inverse: Tensor] {
  const { values, vectors } = covariance.cast("F64").eigen();
  const roots = values.div(values.mean().clamp(1e-300, null)).clamp(floor, null).sqrt();
  const rebuilt = (scaled: Tensor): Tensor => scaled.matmul(vectors.transpose()).cast("F32");
  return [rebuilt(vectors.mul(roots)), rebuilt(vectors.div(roots))];
}

/** Gives Σₑ ‖ΔWₑ x‖² for inputs x of this covariance, at the best ranks of each list. */
export async function weightedLosses(
  session: Session,
  weights: Tensor,
  shape: readonly number[],
  lists: readonly (readonly Ranks[])[],
  inputs: Tensor,
  { floor }: Pick<Settings, "floor">,
): Promise<number[]> {
  const [root] = rootsOf(inputs, floor);
  const weighted = alongAxis(weights, 2, root).mul(inputs.diagonal().mean().sqrt());
  return leastLosses(session, weighted, shape, lists);
}

/** Weights the tensor (Eq. 4), fits it and undoes the weighting. The returned error is weighted. */
export async function fitWeighted(
  session: Session,
  weights: Tensor,
  shape: readonly number[],
  candidates: readonly Ranks[],
  { outputs, inputs }: Covariances,
  { sweeps, floor }: Pick<Settings, "sweeps" | "floor">,
): Promise<FittedTucker> {
  let weighted = weights;
  const inverses = new Map<number, Tensor>();
  for (const [axis, covariance] of [undefined, outputs, inputs].entries()) {
    if (!covariance) continue;
    const [root, inverse] = await session.keep(rootsOf(covariance, floor));
    weighted = alongAxis(weighted, axis, root);
    inverses.set(axis, inverse);
  }

  const fitted = await fitTucker(session, weighted, shape, candidates, sweeps);
  let { core, factors } = fitted;
  for (const [axis, inverse] of inverses) {
    // The factors stay orthonormal and the core takes their scales, so both tolerate low precision.
    const { q, r } = factors[axis]
      ? inverse.matmul(factors[axis]).qr()
      : { q: undefined, r: inverse };
    [core, factors] = [alongAxis(core, axis, r), factors.with(axis, q)];
  }
  return { ...fitted, core, factors };
}
