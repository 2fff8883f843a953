/** The masks, the retention scores, and the Lagrangian that drives those to the budget. */
import { sum } from "../../numbers";
import { Tensor } from "../../tensor/tensor";

const FIRST_THRESHOLD = 0.5;
const STEEPNESS = 2.4;

export function thresholdAt(step: number, steps: number, final: number): number {
  return FIRST_THRESHOLD - (FIRST_THRESHOLD - final) * Math.sqrt(step / steps);
}

/** A dead unit still gets a gradient, and can come back. */
export function maskOf(logits: Tensor): Tensor {
  return logits.through((value) => value.clamp(0, null));
}

/** From 0 for a unit that is gone to 1 for one that stays. Only the penalty sees it. */
export function retention(logits: Tensor, threshold: Tensor): Tensor {
  // The sigmoid, in a form whose gradient cannot overflow.
  const half = maskOf(logits)
    .sub(threshold)
    .mul(STEEPNESS / 2)
    .div(threshold)
    .tanh();
  return half
    .mul(0.6)
    .add(0.5)
    .through((value) => value.clamp(0, 1));
}

export interface Layer {
  /** Rows x units. */
  retention: Tensor;
  units: number;
}

export interface Multipliers {
  linear: Tensor;
  quadratic: Tensor;
  binary: Tensor;
}

/**
 * For one kind of unit. Under a global budget, layers may differ. The experts of one layer may not,
 * since they are stored at one width, so the quadratic term evens them out.
 */
export function penalties(
  layers: readonly Layer[],
  kept: number,
  isGlobal: boolean,
  { linear, quadratic, binary }: Multipliers,
): { sparsity: Tensor; binary: Tensor } {
  const all = sum(layers.map(({ units }) => units));
  const weights = Tensor.of(layers.map(({ units }) => units / all));
  const meanOf = (each: (retention: Tensor) => Tensor): Tensor =>
    Tensor.stack(layers.map((layer) => each(layer.retention).mean()))
      .mul(weights)
      .sum();
  const gap = meanOf((scores) => scores).sub(kept);
  const squares = isGlobal
    ? gap.pow(2).add(meanOf((scores) => scores.mean(-1).sub(scores.mean()).pow(2)))
    : meanOf((scores) => scores.mean(-1).sub(kept).pow(2));
  return {
    sparsity: linear.mul(gap).add(quadratic.mul(squares)),
    binary: binary.mul(meanOf((scores) => scores.mul(scores.neg().add(1)))),
  };
}

/** The same value with its gradient reversed, so that the optimiser's descent is an ascent. */
export function ascending(multiplier: Tensor): Tensor {
  return multiplier.neg().through((value) => value.neg());
}
