import { argMax } from "../../numbers";
import type { Progress } from "../../progress";
import { heldRanges } from "../../quantization/grouped-grid";
import type { Session } from "../../tensor/session";
import type { Settings } from "./options";
import type { Projection, Rounded } from "./projection";

/** With `undefined` for min-max ranges. */
const POWERS_TRIED = [undefined, 2, 2.4, 3, 3.5, 4, 5];

export interface ChosenRanges {
  power: number | "minmax";
  /** Each projection rounded to its nearest codes. */
  rounded: Rounded[];
}

async function roundAll(
  session: Session,
  projections: readonly Projection[],
  power: number | undefined,
): Promise<Rounded[]> {
  const rounded: Rounded[] = [];
  for (const { grid, matrix } of projections) {
    const ranges = await heldRanges(session, grid.ranges(matrix, power));
    rounded.push({ ranges, steps: grid.inSteps(matrix, ranges) });
  }
  return rounded;
}

export function powersTried({ ranges, rangePower }: Settings): (number | undefined)[] {
  return { auto: POWERS_TRIED, search: [rangePower], minmax: [undefined] }[ranges];
}

/** Finds the ranges that training starts from: one rule for all these projections. */
export async function chooseRanges(
  session: Session,
  projections: readonly Projection[],
  settings: Settings,
  lossesOf: (variants: readonly Rounded[][]) => Promise<number[]>,
  progress: Progress,
): Promise<ChosenRanges> {
  const powers = powersTried(settings);
  const variants: Rounded[][] = [];
  for (const power of powers) {
    variants.push(await roundAll(session, projections, power));
    progress.report(variants.length / (powers.length + 1));
  }
  const best = powers.length === 1 ? 0 : argMax((await lossesOf(variants)).map((loss) => -loss));
  return { power: powers[best] ?? "minmax", rounded: variants[best] };
}
