/** Fits the scales of llama.cpp's types by weighted least squares: each group's, and then its block's. */
import { fitGroups } from "../../tensor/kernels";
import { Tensor } from "../../tensor/tensor";
import { LEAST_SCALE } from "../grid";
import { awayFromZero, fitLevels, peakOf, type Weighted } from "../least-squares";
import { type GgmlType, hasMins, integersOf, levelsOf } from "./types";

/** The first two are ... x blocks x 1, and the others ... x blocks x groups. All are FP32. */
export type BlockScales = {
  scales: Tensor;
  mins?: Tensor;
  subScales?: Tensor;
  subMins?: Tensor;
};

const F16_LARGEST = 65_504;
const NEIGHBOURS = [0, -1, 1];

export function asHalf(values: Tensor): Tensor {
  return values.clamp(-F16_LARGEST, F16_LARGEST).cast("F16").cast("F32");
}

export function storableScale(scale: Tensor): Tensor {
  return asHalf(awayFromZero(scale, LEAST_SCALE));
}

/** Each group's scale and offset, as ... x groups x 1. */
export function groupScales({ scales, mins, subScales, subMins }: BlockScales): {
  scale: Tensor;
  offset?: Tensor;
} {
  const perGroup = (ofBlocks: Tensor): Tensor => ofBlocks.flatten(-2).unsqueeze(-1);
  return {
    scale: perGroup(scales.mul(subScales ?? 1)),
    offset: mins && perGroup(subMins ? mins.mul(subMins).neg() : mins),
  };
}

/** Takes each group's scale and offset to integers, and keeps the best of their neighbours. */
function withSubScales(
  type: GgmlType,
  { values, importance }: Weighted,
  fitted: { scale: Tensor; offset: Tensor },
  { count, integers }: { count: number; integers: readonly number[] },
): BlockScales {
  const [low, high] = [integers[0], integers[integers.length - 1]];
  const inBlocks = (ofGroups: Tensor): Tensor => ofGroups.flatten(-2).unflatten(-1, [-1, count]);
  const around = (exact: Tensor, steps: readonly number[]): Tensor =>
    exact.round().unsqueeze(-1).add(Tensor.of(steps)).clamp(low, high);
  const times = (ofBlocks: Tensor, starts: Tensor): Tensor =>
    starts.mul(ofBlocks.unsqueeze(-1)).flatten(-3, -2);

  const [scale, depth] = [inBlocks(fitted.scale), inBlocks(fitted.offset).neg()];
  const scales = storableScale(peakOf(scale).div(hasMins(type) ? high : low));
  const mins = hasMins(type) ? storableScale(peakOf(depth).div(high)) : undefined;
  const scaleSteps = mins ? NEIGHBOURS.flatMap((step) => [step, step, step]) : NEIGHBOURS;
  const minSteps = NEIGHBOURS.flatMap(() => NEIGHBOURS);
  const best = fitGroups(values, {
    importance,
    scales: times(scales, awayFromZero(around(scale.div(scales), scaleSteps), 1)),
    offsets: mins && times(mins, around(depth.div(mins), minSteps)).neg(),
    levels: levelsOf(type),
    rounds: 0,
  });
  return {
    scales,
    subScales: inBlocks(best.scale).div(scales).round(),
    ...(mins && { mins, subMins: inBlocks(best.offset).div(mins).neg().round() }),
  };
}

/** Refits each block's scale by least squares, with all else held. */
function withBlockScaleRefitted(
  start: BlockScales,
  { values, importance }: Weighted,
  count: number,
  nearestLevels: (scaled: Tensor) => Tensor,
): BlockScales {
  const { scale, offset } = groupScales(start);
  const wanted = values.sub(offset ?? 0);
  const levels = nearestLevels(wanted.div(scale));
  const weighted = levels.mul(importance);
  const ofBlocks = (terms: Tensor, factor: Tensor): Tensor =>
    terms.sum(-1).mul(factor.flatten(-2)).unflatten(-1, [-1, count]).sum(-1).unsqueeze(-1);
  const factor = ofBlocks(weighted.mul(wanted), scale).div(
    ofBlocks(weighted.mul(levels), scale.pow(2)),
  );
  const scales = storableScale(start.scales.mul(Tensor.where(factor.isFinite(), factor, 1)));
  return { ...start, scales };
}

export function fitScales(
  type: GgmlType,
  weighted: Weighted,
  groupsPerBlock: number,
  nearestLevels: (scaled: Tensor) => Tensor,
): BlockScales {
  const fitted = fitLevels(weighted, levelsOf(type), hasMins(type));
  if (!type.groups)
    return {
      scales: storableScale(fitted.scale),
      ...(hasMins(type) && { mins: asHalf(fitted.offset) }),
    };
  const integers = integersOf(type, type.groups.subScales);
  const start = withSubScales(type, weighted, fitted, { count: groupsPerBlock, integers });
  return withBlockScaleRefitted(start, weighted, groupsPerBlock, nearestLevels);
}
