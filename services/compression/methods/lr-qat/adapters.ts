import { seedFor } from "../../random";
import type { Session } from "../../tensor/session";
import type { Descent } from "../../train/train";
import { AdaptedMatrix } from "./adapted-matrix";
import type { Settings } from "./options";
import { roundedOverlays, type Projection, type Rounded } from "./projection";

/** Readies projections for training. `tuned` reads the tensors that training then changes. */
export async function adapt(
  session: Session,
  projections: readonly Projection[],
  start: readonly Rounded[],
  settings: Settings,
  seed: number,
): Promise<{ tuned: Rounded[]; descent: Omit<Descent, "model"> }> {
  const adapted: AdaptedMatrix[] = [];
  for (const [index, { linear, grid, matrix }] of projections.entries()) {
    const { ranges } = start[index];
    adapted.push(
      await AdaptedMatrix.create(
        session,
        grid,
        matrix,
        ranges,
        settings,
        seedFor(seed, linear.weight),
      ),
    );
  }

  const tuned = adapted.map((one) => ({ steps: one.steps(), ranges: one.ranges() }));
  const groups = [
    { parameters: adapted.flatMap((one) => one.adapters), rate: settings.rate },
    { parameters: adapted.map((one) => one.logScaleChange), rate: settings.scaleRate },
  ];
  const { steps, precision, checkpointing: recomputeWeights } = settings;
  return {
    tuned,
    descent: {
      overlays: roundedOverlays(projections, tuned),
      groups,
      steps,
      precision,
      recomputeWeights,
    },
  };
}
