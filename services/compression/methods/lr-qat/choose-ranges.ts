import { heldRanges, type Ranges } from "../../encodings/grid";
import { argMax } from "../../numbers";
import type { Progress } from "../../progress";
import type { Session } from "../../tensor/session";
import type { Settings } from "./options";
import type { Projection, QuantizerInput } from "./projection";

/** These are the paper's values of p for the Lp range search. `undefined` means min-max. */
const POWERS_TRIED = [undefined, 2, 2.4, 3, 3.5, 4, 5];

export interface ChosenRanges {
  power: number | "minmax" | "fit";
  /** Each entry quantizes one projection by round to nearest (RTN). */
  quantized: QuantizerInput[];
}

type RangesOf = (projection: Projection, at: number) => Ranges;

function searchedBy(power: number | undefined): RangesOf {
  return ({ grid, matrix }) => grid.ranges(matrix, power);
}

async function scaleAll(
  session: Session,
  projections: readonly Projection[],
  rangesOf: RangesOf,
): Promise<QuantizerInput[]> {
  const quantized: QuantizerInput[] = [];
  for (const [at, projection] of projections.entries()) {
    const { grid, matrix } = projection;
    const ranges = await heldRanges(session, rangesOf(projection, at));
    quantized.push({ ranges, scaled: grid.scaled(matrix, ranges) });
  }
  return quantized;
}

export function powersTried({ ranges, rangePower }: Settings): (number | undefined)[] {
  // The start from GPTQ replaces the ranges that `fit` begins with.
  return { fit: [undefined], auto: POWERS_TRIED, search: [rangePower], minmax: [undefined] }[
    ranges
  ];
}

/** Finds the initial scales s₀, with one range estimator for all these projections. */
export async function chooseRanges(
  session: Session,
  projections: readonly Projection[],
  settings: Settings,
  lossesOf: (candidates: readonly QuantizerInput[][]) => Promise<number[]>,
  progress: Progress,
): Promise<ChosenRanges> {
  const powers = powersTried(settings);
  if (powers.length === 1) {
    const quantized = await scaleAll(session, projections, searchedBy(powers[0]));
    return { power: powers[0] ?? (settings.ranges === "fit" ? "fit" : "minmax"), quantized };
  }
  // The nested session frees the ranges of every estimator but the best.
  return session.nested(async (trial) => {
    const candidates: QuantizerInput[][] = [];
    for (const power of powers) {
      candidates.push(await scaleAll(trial, projections, searchedBy(power)));
      progress.report(candidates.length / (powers.length + 1));
    }
    const best = argMax((await lossesOf(candidates)).map((loss) => -loss));
    const quantized = await scaleAll(session, projections, (_, at) => candidates[best][at].ranges);
    return { power: powers[best] ?? "minmax", quantized };
  });
}
