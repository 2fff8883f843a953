/** What the stages that train through a whole model have in common. */
import type { Checkpoint } from "../../checkpoint/checkpoint";
import { Scorer } from "../../inference/scorer";
import type { Model } from "../../model/model";
import type { Progress } from "../../progress";
import type { Stage, StagePlan } from "../../stage/method";
import type { Savepoints } from "../../stage/savepoints";
import type { Overlay } from "../../tensor/overlay";
import type { Session } from "../../tensor/session";
import { type Descent, LOSSES, train, type Trained, type Training } from "./train";

export type TuningSettings = Pick<Training, "steps" | "batch" | "loss" | "precision"> & {
  /** Leaves the projections in their files. The stage's overlays must replace every projection. */
  lowMemory?: boolean;
};

/** A value, its gradient and Adam's two moments, in FP32. */
export const BYTES_PER_TRAINED_VALUE = 16;

/** Variants of a model are compared on this many calibration samples. */
const VALIDATION_SAMPLES = 8;

export function roundedLearningRate(learningRate: number): number {
  return Number(learningRate.toPrecision(2));
}

/**
 * Adam moves an entry by at most about learning rate x training steps, so a shorter run needs a
 * higher learning rate.
 */
export function shortness(steps: number): number {
  return Math.sqrt(150 / Math.max(steps, 20));
}

export function planTuning({ steps, batch, loss }: TuningSettings) {
  return {
    data: steps > 0 ? ["calibration", "training"] : ["calibration"],
    usesParent: loss !== "ce",
    addsTuning: loss === "ce" && steps > 0,
    trainingSamples: steps * batch,
    samplesPerStep: batch,
  } satisfies Partial<StagePlan<unknown>>;
}

/** Plans a stage that works a block at a time on calibration data, unless it trains. */
export function planOptionalTuning(
  settings: TuningSettings,
  whenTraining: Partial<StagePlan<never>> & { wholeModel: string },
): Partial<StagePlan<never>> & Pick<StagePlan<never>, "data"> {
  const tuning = planTuning(settings);
  return settings.steps > 0 ? { ...tuning, ...whenTraining } : { data: tuning.data };
}

/** Reads the projections from their files, a block at a time, in each pass that uses them. */
function streamed(session: Session, checkpoint: Checkpoint): Promise<Model> {
  const weights = checkpoint.layout.linears().map(({ weight }) => weight);
  return checkpoint.openModel(session, { streamed: new Set(weights) });
}

async function loadModels(
  { session, input, parent }: Stage,
  needsTeacher: boolean,
  lowMemory = false,
): Promise<{ model: Model; teacher?: Model }> {
  // A GPU holds the teacher as it is stored, and would wait for the disk. A CPU would hold it in FP32.
  const holdsTeacher = !lowMemory || session.description.device !== "cpu";
  const loadTeacher = (): Promise<Model> =>
    holdsTeacher ? parent.load(session) : streamed(session, parent);
  if (needsTeacher && input === parent) {
    const model = await loadTeacher();
    return { model, teacher: model };
  }
  const model = await (lowMemory ? streamed(session, input) : input.load(session));
  return { model, teacher: needsTeacher ? await loadTeacher() : undefined };
}

export class ModelTuning {
  private constructor(
    private readonly stage: Stage,
    private readonly settings: TuningSettings,
    readonly model: Model,
    private readonly teacher: Model | undefined,
    private readonly scorer: Scorer,
  ) {}

  /** `needsTeacher` is for a stage that adds a loss of its own to `ce`. */
  static async open(
    stage: Stage,
    settings: TuningSettings,
    needsTeacher = settings.loss !== "ce",
  ): Promise<ModelTuning> {
    const { session } = stage;
    const { model, teacher } = await loadModels(stage, needsTeacher, settings.lowMemory);
    const validation = (await stage.samples("calibration")).slice(0, VALIDATION_SAMPLES);
    const scorer = await Scorer.open(session, teacher ?? model, validation);
    return new ModelTuning(stage, settings, model, teacher, scorer);
  }

  /** Gives each variant's loss on calibration data. */
  async lossesOf(variants: readonly (readonly Overlay[])[]): Promise<number[]> {
    const scores = await this.scorer.score(this.model, variants, {
      loss: LOSSES[this.settings.loss],
    });
    return scores.map(({ loss }) => loss.perToken);
  }

  /** `run` is for a stage that trains more than once, or on samples of its own length. */
  async train(
    descent: Pick<Descent, "overlays" | "groups" | "recomputeWeights"> & Partial<Training>,
    progress: Progress,
    run: { session?: Session; seed?: number; savepoints?: Savepoints; length?: number } = {},
  ): Promise<Trained> {
    const { stage, model, teacher } = this;
    const { session = stage.session, seed = stage.seed, savepoints = stage.savepoints } = run;
    const samples = await stage.samples("training", run.length);
    const training = { ...this.settings, ...descent, model, teacher, samples, seed, savepoints };
    return train(session, training, progress);
  }

  /** Gives the losses for the stage's details, and warns if training did harm. */
  validationLoss(before: number, after: number): { before: number; after: number } {
    if (after > before) {
      this.stage.warn(
        `Training raised the loss on calibration data from ${before.toPrecision(3)} to ` +
          `${after.toPrecision(3)}. Unless the training data is of another kind, try more ` +
          "training steps or a lower learning rate.",
      );
    }
    return { before, after };
  }
}
