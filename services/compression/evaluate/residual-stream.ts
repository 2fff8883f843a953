/**
 * Compares a result's hidden states with the original model's in angle and norm, block by block.
 */
import type { Chart } from "../charts";
import type { Checkpoint } from "../checkpoint/checkpoint";
import { sliceFrom } from "../inference/score-in-slices";
import { openSequentialPass } from "../model/model";
import type { Sample } from "../tensor/sample";
import type { Session } from "../tensor/session";
import { Tensor } from "../tensor/tensor";

/** Means over this many tokens are steady, and their hidden states are small beside a block. */
const TOKENS = 1024;

/** The shift after one block. Each figure is a mean over tokens. */
export interface StreamShift {
  /** The angle between the two hidden states, in degrees. */
  angle: number;
  /** The result's norm over the original model's. */
  normRatio: number;
  relativeError: number;
}

/** Compares two tensors of hidden states, which have a row for each token. */
export async function shiftBetween(
  session: Session,
  parent: Tensor,
  result: Tensor,
): Promise<StreamShift> {
  const [ours, theirs] = [result, parent].map((states) => states.cast("F64"));
  const [ourNorm, theirNorm] = [ours, theirs].map((states) => states.norm(-1).clamp(1e-30, null));
  // Half the chord between the directions. Unlike a cosine, it is exact for small angles.
  const sines = ours
    .div(ourNorm.unsqueeze(-1))
    .sub(theirs.div(theirNorm.unsqueeze(-1)))
    .norm(-1)
    .div(2);
  const means = [
    sines.clamp(0, 1).arcSine(),
    ourNorm.div(theirNorm),
    ours.sub(theirs).norm(-1).div(theirNorm),
  ].map((each) => each.mean());
  const [halfAngle, normRatio, relativeError] = await session.values(Tensor.stack(means));
  return { angle: (halfAngle * 360) / Math.PI, normRatio, relativeError };
}

/**
 * Measures the shift after each block, on the first few samples. `rotations` are those that stages
 * gave the result's residual stream, and the original model's states get them too.
 */
export async function residualStream(
  outer: Session,
  parent: Checkpoint,
  result: Checkpoint,
  samples: readonly Sample[],
  rotations: readonly Tensor[] = [],
): Promise<StreamShift[]> {
  const models = [
    await parent.load(outer),
    ...(result === parent ? [] : [await result.load(outer)]),
  ];
  const batches = outer.batches(sliceFrom(samples, 0, TOKENS));
  return outer.nested(async (session) => {
    const sequentialPasses: string[] = [];
    for (const model of models)
      sequentialPasses.push(await openSequentialPass(session, model, batches));
    const [before, after = before] = sequentialPasses.map(
      (sequentialPass) => new Tensor("passStates", [sequentialPass]),
    );
    const rotated = rotations.reduce(
      (states, rotation) => states.cast("F32").matmul(rotation),
      before,
    );
    const shifts: StreamShift[] = [];
    while (shifts.length < parent.layout.architecture.blocks.length) {
      for (const sequentialPass of sequentialPasses)
        await session.call("advance", { sequentialPass, overlays: [] });
      shifts.push(await shiftBetween(session, rotated, after));
    }
    return shifts;
  });
}

export function streamCharts(shifts: readonly StreamShift[]): Chart[] {
  const byBlock = { kind: "series", x: "Block", lines: ["Result"] } satisfies Partial<Chart>;
  return [
    {
      ...byBlock,
      id: "stream-angle",
      title: "Angle of the residual stream",
      note: "The mean angle between the result's hidden states and the original model's, after each block. Lower is better, and a jump marks the block that does the damage.",
      y: "Degrees",
      points: shifts.map(({ angle }, block) => [block, angle]),
    },
    {
      ...byBlock,
      id: "stream-norm",
      title: "Norm of the residual stream",
      note: "The result's norm over the original model's, after each block. Nearer to 1 is better.",
      y: "Norm ratio",
      points: shifts.map(({ normRatio }, block) => [block, normRatio]),
      references: { Original: 1 },
    },
  ];
}
