/** What the stages that train through a whole model have in common. */
import type { Checkpoint } from "../../checkpoint/checkpoint";
import { Scorer } from "../../inference/scorer";
import type { Model } from "../../model/model";
import type { Progress } from "../../progress";
import type { Stage, StagePlan } from "../../stage/method";
import type { Savepoints } from "../../stage/savepoints";
import type { Overlay } from "../../tensor/overlay";
import type { Sample } from "../../tensor/sample";
import type { Session } from "../../tensor/session";
import { holdOut, VALIDATION_SAMPLES } from "./hold-out";
import { type Descent, LOSSES, train, type Trained, type Training } from "./train";

export type TuningSettings = Pick<Training, "steps" | "batch" | "loss" | "precision"> & {
  /** Leaves the projections in their files. The stage's overlays must replace every projection. */
  lowMemory?: boolean;
  /** The sequence length, if it is not the training data's own. */
  length?: number;
};

/** What a stage's details say of its training. */
export interface Verdict {
  validationLoss: { before: number; after: number };
  /** How many samples were held out. With none, the losses are those of training samples. */
  validationSamples: number;
  isTrainingKept: boolean;
}

/** A value, its gradient and Adam's two moments, in FP32. */
export const BYTES_PER_TRAINED_VALUE = 16;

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
    trainingSamples: steps > 0 ? steps * batch + VALIDATION_SAMPLES : 0,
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

type TrainedPart = Pick<Descent, "overlays" | "groups" | "recomputeWeights"> & Partial<Training>;
type Variants = readonly (readonly Overlay[])[];

export class ModelTuning {
  private readonly scorers = new Map<readonly Sample[], Scorer>();

  private constructor(
    private readonly stage: Stage,
    private readonly settings: TuningSettings,
    readonly model: Model,
    private readonly teacher: Model | undefined,
    private readonly samples: Record<"calibration" | "training" | "validation", readonly Sample[]>,
    private readonly heldOut: number,
  ) {}

  /** `needsTeacher` is for a stage that adds a loss of its own to `ce`. */
  static async open(
    stage: Stage,
    settings: TuningSettings,
    needsTeacher = settings.loss !== "ce",
  ): Promise<ModelTuning> {
    const { steps, batch, loss, length, lowMemory } = settings;
    const { model, teacher } = await loadModels(stage, needsTeacher, lowMemory);
    const calibration = await stage.samples("calibration");
    const pool = steps > 0 ? await stage.samples("training", length) : [];
    const use = { drawn: steps * batch, isSupervised: loss === "ce" };
    const { training, validation } = stage.validation
      ? { training: pool, validation: stage.validation }
      : holdOut(pool, calibration, use);
    const samples = {
      calibration: calibration.slice(0, VALIDATION_SAMPLES),
      training,
      validation: validation.length > 0 ? validation : training.slice(0, VALIDATION_SAMPLES),
    };
    return new ModelTuning(stage, settings, model, teacher, samples, validation.length);
  }

  /** Gives each variant's loss on the held-out samples or, to choose a start, on calibration data. */
  async lossesOf(
    variants: Variants,
    on: "validation" | "calibration" = "validation",
  ): Promise<number[]> {
    const samples = this.samples[on];
    const scorer =
      this.scorers.get(samples) ??
      (await Scorer.open(this.stage.session, this.teacher ?? this.model, samples));
    this.scorers.set(samples, scorer);
    const scores = await scorer.score(this.model, variants, { loss: LOSSES[this.settings.loss] });
    return scores.map(({ loss }) => loss.perToken);
  }

  /** `run` is for a stage that trains more than once. */
  train(
    descent: TrainedPart,
    progress: Progress,
    run: { session?: Session; seed?: number; savepoints?: Savepoints } = {},
  ): Promise<Trained> {
    const { stage, model, teacher } = this;
    const { session = stage.session, seed = stage.seed, savepoints = stage.savepoints } = run;
    const samples = this.samples.training;
    const training = { ...this.settings, ...descent, model, teacher, samples, seed, savepoints };
    return train(session, training, progress);
  }

  /** Trains the groups' tensors, and gives them their first values back if that did harm. */
  async trainOrRestore(descent: TrainedPart, progress: Progress): Promise<Verdict & Trained> {
    const parameters = descent.groups.flatMap((group) => group.parameters);
    const [before] = await this.lossesOf([descent.overlays]);
    return this.stage.session.nested(async (session) => {
      const starts = await session.keep(parameters.map((one) => one.detach().mul(1)));
      const trained = await this.train(descent, progress);
      const [after] = await this.lossesOf([descent.overlays]);
      const verdict = this.verdict(before, after);
      if (!verdict.isTrainingKept) {
        await session.assign(parameters.map((one, at) => [one, starts[at]]));
      }
      return { ...verdict, ...trained };
    });
  }

  /**
   * Distillation that raised the loss is not kept. Supervised training is, since its user may want
   * just those records learned.
   */
  verdict(before: number, after: number): Verdict {
    const didHarm = !(after <= before);
    const isTrainingKept = !didHarm || this.settings.loss === "ce";
    if (didHarm) {
      this.stage.warn(
        `Training raised the validation loss from ${before.toPrecision(3)} to ${after.toPrecision(3)}` +
          (isTrainingKept ? ". " : ", so the stage kept its untrained result. ") +
          "Use a lower learning rate, or more training data.",
      );
    }
    return { validationLoss: { before, after }, validationSamples: this.heldOut, isTrainingKept };
  }
}
