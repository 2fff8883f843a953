/** Fits each group's scale, and its offset if it has one, by weighted least squares from many starts. */
import { range } from "../numbers";
import { fitGroups } from "../tensor/kernels";
import { Tensor } from "../tensor/tensor";
import { LEAST_SCALE } from "./grid";

export interface Weighted {
  /** ... x rows x groups x the group's length. */
  values: Tensor;
  /** The same, with one row. */
  importance: Tensor;
}

/** A start puts a group's extreme this many spacings beyond the outermost level. */
const OVERSHOOTS = range(16).map((step) => 0.145 * (step - 7));
const LOW_OVERSHOOTS = [0, -0.4, -0.2, 0.2, 0.45, 0.8];
const HIGH_OVERSHOOTS = [0, -0.3, 0.22, 0.47, 0.8];
const ROUNDS = 2;
/** A zero point moves the offset, so the scale is tried again at these multiples. */
const SCALES_NEAR = [1, 0.93, 0.965, 1.035, 1.07];

/** No scale is 0, since weights are divided by it. */
export function awayFromZero(values: Tensor, least: number): Tensor {
  return Tensor.where(values.less(0), values.clamp(null, -least), values.clamp(least, null));
}

/** The value of largest magnitude along the last axis, with its sign. */
export function peakOf(values: Tensor): Tensor {
  const [least, most] = [values.min(-1), values.max(-1)];
  return Tensor.where(most.less(least.neg()), least, most).unsqueeze(-1);
}

/** The levels are not symmetric, so the peak is tried at either end, with a scale of either sign. */
function signedStarts(values: Tensor, levels: readonly number[]): { scales: Tensor } {
  const reaches = [levels, levels.toReversed()].flatMap(([end, next]) =>
    OVERSHOOTS.map((beyond) => end + beyond * (end - next)),
  );
  return { scales: awayFromZero(peakOf(values), LEAST_SCALE).div(Tensor.of(reaches)) };
}

function offsetStarts(
  values: Tensor,
  levels: readonly number[],
): { scales: Tensor; offsets: Tensor } {
  const pairs = LOW_OVERSHOOTS.flatMap((low) => HIGH_OVERSHOOTS.map((high) => ({ low, high })));
  const least = values.min(-1).unsqueeze(-1).clamp(null, 0);
  const span = values.max(-1).unsqueeze(-1).sub(least).clamp(LEAST_SCALE, null);
  const scales = span.div(Tensor.of(pairs.map(({ low, high }) => levels.length - 1 + low + high)));
  const offsets = scales.mul(Tensor.of(pairs.map(({ low }) => low))).add(least);
  return { scales, offsets: offsets.clamp(null, 0) };
}

/** With an offset, the levels must rise from 0. Without one, a scale may take either sign. */
export function fitLevels(
  { values, importance }: Weighted,
  levels: readonly number[],
  hasOffset: boolean,
): { scale: Tensor; offset: Tensor } {
  const starts = hasOffset ? offsetStarts(values, levels) : signedStarts(values, levels);
  return fitGroups(values, { importance, ...starts, levels, rounds: ROUNDS });
}

/** Fits `scale * (level - zero)`, where the levels are the integers below `count`, and `zero` is one of them. */
export function fitZeroPoints(weighted: Weighted, count: number): { scale: Tensor; zero: Tensor } {
  const levels = range(count);
  const free = fitLevels(weighted, levels, true);
  const scale = free.scale.clamp(LEAST_SCALE, null);
  const scales = scale.mul(Tensor.of([...SCALES_NEAR, ...SCALES_NEAR]));
  const steps = Tensor.of([0, 1].flatMap((step) => SCALES_NEAR.map(() => step)));
  const zeros = free.offset
    .neg()
    .div(scale)
    .floor()
    .add(steps)
    .clamp(0, count - 1);
  const offsets = zeros.mul(scales).neg();
  const { values, importance } = weighted;
  const best = fitGroups(values, { importance, scales, offsets, levels, rounds: 0 });
  return { scale: best.scale, zero: best.offset.neg().div(best.scale).round() };
}
