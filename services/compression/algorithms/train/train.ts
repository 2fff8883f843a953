import { Type } from "@sinclair/typebox";
import type { Series } from "../../charts";
import { InputError } from "../../errors";
import { scoredTokens } from "../../inference/scorer";
import type { Model } from "../../model/model";
import { range } from "../../numbers";
import type { Progress } from "../../progress";
import { Random } from "../../random";
import { choice } from "../../stage/options";
import type { Savepoints } from "../../stage/savepoints";
import type { OpenTrainerRequest, StepRequest, StepResponse } from "../../tensor/generated/sidecar";
import { divergence } from "../../tensor/kernels";
import type { Overlay } from "../../tensor/overlay";
import { compile } from "../../tensor/program";
import { type Sample, tokensIn } from "../../tensor/sample";
import type { HeldTensor, Session } from "../../tensor/session";
import type { Tensor } from "../../tensor/tensor";

const logitGaps = scoredTokens.logits.sub(scoredTokens.reference);

export const LOSSES = {
  kl: divergence(scoredTokens).kl,
  ce: scoredTokens.logits.crossEntropy(scoredTokens.targets),
  logits: logitGaps.pow(2).mean(-1),
  "centred-logits": logitGaps.sub(logitGaps.mean(-1).unsqueeze(-1)).pow(2).mean(-1),
};

export const trainingOptions = {
  steps: Type.Integer({
    minimum: 0,
    maximum: 1_000_000,
    default: 200,
    description: "Training steps. 0 skips training.",
  }),
  batch: Type.Integer({
    minimum: 1,
    maximum: 4096,
    default: 8,
    description: "The batch size: samples per training step.",
  }),
  loss: choice(["kl", "ce"], {
    default: "kl",
    description: "`kl` distils from the original model. `ce` is supervised, on answer tokens.",
  }),
  precision: choice(["auto", "float32", "bfloat16"], {
    default: "auto",
    description:
      "The precision of the blocks' matrix products in training. `auto` takes `bfloat16` where the device is " +
      "faster in it, and it moves the first batch's loss by under 2%.",
  }),
};

/** `float32` leaves a model as it was loaded, which on a GPU is in its stored type. */
type Precision = "float32" | "bfloat16";

export interface Trained {
  /** The loss of each training step. */
  losses: number[];
  precision: Precision;
}

/** The settings with which gradient descent minimises an objective. */
export interface Descent {
  /** Without a model, the loss reads only the numbers that a training step draws, as `drawn`. */
  model?: Model;
  overlays: Overlay[];
  /** The parameter groups, each with its peak learning rate. */
  groups: readonly { parameters: readonly HeldTensor[]; rate: number }[];
  steps: number;
  precision: Precision | "auto";
  /** Recomputes the overlays in the backward pass, instead of keeping every layer's result. */
  recomputeWeights: boolean;
  /**
   * Gradient checkpointing: keeps only each block's input, and reruns the block in the backward
   * pass.
   */
  recomputeBlocks?: boolean;
  /**
   * Updates tensors that follow a schedule, or are kept within bounds. Training steps count from 0.
   */
  beforeStep?(step: number): Promise<void>;
  savepoints?: Savepoints;
}

/** What one training step works on. */
export interface Draw extends Pick<StepRequest, "batches" | "batchNumbers"> {
  tokens: number;
  /** These overlays apply in addition to the trainer's own. */
  overlays?: Overlay[];
}

export interface Objective extends Pick<OpenTrainerRequest, "referenceModel" | "loss" | "block"> {
  draw(): Draw;
  /** Receives the losses of the training steps that follow the first `earlier`. */
  show?(losses: readonly number[], earlier: number): void;
}

export interface Training extends Descent {
  model: Model;
  /**
   * Every loss but `ce` needs a teacher. It may be `model` itself, which then runs without the
   * overlays.
   */
  teacher?: Model;
  samples: readonly Sample[];
  batch: number;
  loss: keyof typeof LOSSES;
  /** This term is added to the loss. It is a scalar, or has a value for each token. */
  addedLoss?: Tensor;
  /** The training steps that the stage has taken already, from which its chart continues. */
  earlierSteps?: number;
  /** Gives each training step its own overlays, in addition to `overlays`. */
  drawOverlays?(): Overlay[];
  seed: number;
}

/** Raise the number when what is saved, or what it means, changes. */
const SAVED_TRAINING = "training 1";

const WARM_UP_SHARE = 0.1;
/**
 * BF16's noise adds to a distillation loss. With much more than this share, training would chase
 * it.
 */
const BFLOAT16_TOLERANCE = 0.02;
/** In a narrower model, converting costs more than the quicker products save. */
const BFLOAT16_LEAST_WIDTH = 256;

/**
 * Gives a training step's share of the peak learning rate: linear warm-up for a tenth, then linear
 * decay.
 */
export function learningRateShare(step: number, steps: number): number {
  const warmUp = Math.ceil(steps * WARM_UP_SHARE);
  return step < warmUp ? (step + 1) / warmUp : (steps - step) / (steps - warmUp + 1);
}

export function* shuffledEpochs<T>(samples: readonly T[], seed: number): Generator<T, never> {
  const random = new Random(seed, "training order");
  for (;;) yield* random.shuffled(samples);
}

async function choosePrecision(
  session: Session,
  { precision, model }: Descent,
  lossIn: (precision: Precision) => Promise<number>,
): Promise<Precision> {
  if (precision !== "auto") return precision;
  if (!session.description.isFasterInBfloat16 || (model?.hiddenSize ?? 0) < BFLOAT16_LEAST_WIDTH)
    return "float32";
  const [exact, rough] = [await lossIn("float32"), await lossIn("bfloat16")];
  return Math.abs(rough - exact) <= BFLOAT16_TOLERANCE * exact ? "bfloat16" : "float32";
}

const LOSS_NAMES = {
  kl: "KL to the original",
  ce: "Cross-entropy",
  logits: "Squared error of the logits",
  "centred-logits": "Squared error of the centred logits",
};

/** Charts the losses of the training steps that follow the first `earlier`. */
function lossChart({ loss }: Training, losses: readonly number[], earlier: number): Series {
  return {
    kind: "series",
    id: "loss",
    title: "Training loss",
    note: `${["kl", "ce"].includes(loss) ? "In nats per" : "Per"} token, on each training step's batch.`,
    x: "Training step",
    y: LOSS_NAMES[loss],
    lines: ["Loss"],
    points: losses.map((value, index) => [earlier + index + 1, value]),
    isNoisy: true,
  };
}

/**
 * Gives the function that takes a training step or, with no learning rates, only measures the loss.
 */
export async function openTrainer(
  session: Session,
  { referenceModel, loss, block }: Objective,
  {
    model,
    overlays,
    groups,
    recomputeWeights,
    recomputeBlocks = false,
  }: Pick<Descent, "model" | "overlays" | "groups" | "recomputeWeights" | "recomputeBlocks">,
) {
  // Unless blocks are recomputed, the backward pass keeps all the weights that were gathered.
  const mustRecompute = !block && (session.isSharded || Boolean(session.settings.isShortOfMemory));
  const { handle: trainer } = await session.call("openTrainer", {
    scope: session.scope,
    model: model?.handle ?? "",
    referenceModel,
    overlays,
    loss,
    groups: groups.map(({ parameters }) => ({
      parameters: parameters.map(({ handle }) => handle),
    })),
    beta1: 0.9,
    beta2: 0.95,
    maxGradientNorm: 1,
    recomputeWeights: recomputeWeights && !mustRecompute,
    recomputeBlocks: recomputeBlocks || mustRecompute,
    block,
  });
  function run(
    { batches, batchNumbers, overlays: own = [] }: Draw,
    precision: Precision,
    learningRates?: number[],
  ): Promise<StepResponse> {
    const bfloat16 = precision === "bfloat16";
    return session.call("step", {
      trainer,
      batches,
      batchNumbers,
      overlays: own,
      learningRates: learningRates ?? [],
      bfloat16,
      lossOnly: !learningRates,
    });
  }
  return { trainer, run };
}

/** Trains the groups' tensors in place with AdamW. */
export async function descend(
  session: Session,
  objective: Objective,
  training: Descent,
  progress: Progress,
): Promise<Trained> {
  const { groups, steps, savepoints } = training;
  const { trainer, run } = await openTrainer(session, objective, training);
  const first = objective.draw();
  const saved = await savepoints?.load<Trained>(SAVED_TRAINING);
  if (saved?.file) await session.call("restoreTrainer", { trainer, path: saved.file });
  const lossIn = async (one: Precision): Promise<number> => (await run(first, one)).loss;
  const { losses, precision }: Trained = saved?.value ?? {
    losses: [],
    precision: await choosePrecision(session, training, lossIn),
  };
  // The samples of the training steps that are done already are skipped.
  for (let step = 1; step < losses.length; step++) objective.draw();
  objective.show?.(losses, 0);

  for (let step = losses.length; step < steps; step++) {
    const learningRates = groups.map(({ rate }) => rate * learningRateShare(step, steps));
    const drawn = step === 0 ? first : objective.draw();
    await training.beforeStep?.(step);
    const { loss, gradientNorm } = await run(drawn, precision, learningRates);
    if (!Number.isFinite(loss + gradientNorm)) {
      throw new InputError(
        `Training diverged at training step ${step + 1}. Lower the stage's learning rates.`,
      );
    }
    losses.push(loss);
    progress.report((step + 1) / steps, { step: step + 1, loss });
    objective.show?.([loss], step);
    session.count("tokens", drawn.tokens);
    await savepoints?.offer(SAVED_TRAINING, { losses, precision }, (path) =>
      session.call("saveTrainer", { trainer, path }),
    );
  }
  return { losses, precision };
}

/** Trains on the model's logits. */
export function train(session: Session, training: Training, progress: Progress): Promise<Trained> {
  const order = shuffledEpochs(training.samples, training.seed);
  const objective: Objective = {
    referenceModel: training.teacher?.handle,
    loss: compile([LOSSES[training.loss].add(training.addedLoss ?? 0)]),
    block: undefined,
    draw() {
      const batches = session.batches(range(training.batch).map(() => order.next().value));
      return {
        batches,
        batchNumbers: [],
        tokens: tokensIn(batches),
        overlays: training.drawOverlays?.(),
      };
    },
    show: (losses, earlier) =>
      progress.draw(lossChart(training, losses, earlier + (training.earlierSteps ?? 0))),
  };
  return descend(session, objective, training, progress);
}
