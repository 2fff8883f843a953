import { Scorer } from "../../evaluate/scorer";
import type { Content } from "../../formats/storage";
import { product, sum } from "../../numbers";
import type { Quantization } from "../../quantization/quantized-model";
import type { Session } from "../../tensor/session";
import { LOSSES, train } from "../../train/train";
import type { Stage } from "../method";
import { adapt } from "./adapters";
import { chooseRanges } from "./choose-ranges";
import type { Settings } from "./options";
import {
  contentsOf,
  projectionsOf,
  roundedOverlays,
  type Projection,
  type Rounded,
} from "./projection";

/** How many calibration samples judge the ranges, and then the training. */
const VALIDATION_SAMPLES = 8;

async function shareOfCodesChanged(
  session: Session,
  projections: readonly Projection[],
  before: readonly Rounded[],
  after: readonly Rounded[],
): Promise<number> {
  const unchanged = await session.fetch(
    projections.map(({ grid }, at) =>
      grid.ungrouped(grid.codes(before[at].steps).equal(grid.codes(after[at].steps))).sum(),
    ),
  );
  const all = sum(projections.map(({ grid }) => product(grid.shape)));
  return 1 - sum(unchanged.map(({ values }) => values[0])) / all;
}

export async function tuneWholeModel(
  stage: Stage,
  { linears }: Quantization,
  settings: Settings,
): Promise<{ contents: Map<string, Content>; details: Record<string, unknown> }> {
  const { session, input } = stage;
  const searching = stage.progress.part(0, settings.steps > 0 ? 0.1 : 1, "finding ranges");
  const model = await input.load(session);
  const teacher = settings.loss === "kl" ? await stage.parent.load(session) : model;
  const projections = projectionsOf(model, linears);

  const validation = (await stage.samples("calibration")).slice(0, VALIDATION_SAMPLES);
  const scorer = await Scorer.open(session, teacher, validation);
  async function lossesOf(variants: readonly Rounded[][]): Promise<number[]> {
    const candidates = variants.map((rounded) => roundedOverlays(projections, rounded));
    const scores = await scorer.score(model, candidates, { loss: LOSSES[settings.loss] });
    return scores.map(({ loss }) => loss.perToken);
  }

  const start = await chooseRanges(session, projections, settings, lossesOf, searching);
  let rounded = start.rounded;
  let details: Record<string, unknown> = {};
  if (settings.steps > 0) {
    const { tuned, descent } = await adapt(session, projections, rounded, settings, stage.seed);
    const training = {
      ...settings,
      ...descent,
      model,
      teacher: settings.loss === "kl" ? teacher : undefined,
      samples: await stage.samples("training"),
      seed: stage.seed,
      savepoints: stage.savepoints,
    };
    const trained = await train(session, training, stage.progress.part(0.1, 0.97, "training"));
    const [before, after] = await lossesOf([rounded, tuned]);
    const codesChanged = await shareOfCodesChanged(session, projections, rounded, tuned);
    details = { validationLoss: { before, after }, codesChanged, ...trained };
    rounded = tuned;
    if (after > before) {
      stage.warn(
        `Training raised the loss on calibration data from ${before.toPrecision(3)} to ` +
          `${after.toPrecision(3)}. Unless the training data is of another kind, try more ` +
          "steps or a lower rate.",
      );
    }
  }

  return {
    contents: contentsOf(projections, rounded),
    details: { rangePower: start.power, ...details },
  };
}
