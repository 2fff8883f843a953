import { Type } from "@sinclair/typebox";
import { toBatches, type Sample } from "../data/sample";
import { InputError } from "../errors";
import { scoredTokens } from "../evaluate/scorer";
import type { Progress } from "../progress";
import { Random } from "../random";
import { choice } from "../recipe/fields";
import { divergence } from "../tensor/kernels";
import type { Model } from "../tensor/model";
import type { Overlay } from "../tensor/overlay";
import { compile } from "../tensor/program";
import type { HeldTensor, Session } from "../tensor/session";

export const LOSSES = {
  kl: divergence(scoredTokens).kl,
  ce: scoredTokens.logits.crossEntropy(scoredTokens.targets),
};

export const trainingOptions = {
  steps: Type.Integer({
    minimum: 0,
    maximum: 1_000_000,
    default: 200,
    description: "Optimiser steps. 0 skips training.",
  }),
  batch: Type.Integer({ minimum: 1, maximum: 4096, default: 8, description: "Samples per step." }),
  loss: choice(["kl", "ce"], {
    default: "kl",
    description: "`kl` distils from the parent. `ce` is supervised, on answer tokens.",
  }),
};

export interface Training {
  model: Model;
  /** Needed by the `kl` loss. It may be `model` itself, which then runs without the overlays. */
  teacher?: Model;
  overlays: Overlay[];
  /** Each with its peak learning rate. */
  groups: readonly { parameters: readonly HeldTensor[]; rate: number }[];
  samples: readonly Sample[];
  steps: number;
  batch: number;
  loss: keyof typeof LOSSES;
  seed: number;
  /** Evaluates overlays again in the backward pass, where it would keep every layer's result. */
  recomputeWeights: boolean;
}

const WARM_UP_SHARE = 0.1;

/** The share of the peak rate at a step: up in a line over the first tenth, then down to zero. */
export function rateShare(step: number, steps: number): number {
  const warmUp = Math.ceil(steps * WARM_UP_SHARE);
  return step < warmUp ? (step + 1) / warmUp : (steps - step) / (steps - warmUp + 1);
}

function* shuffledEpochs(samples: readonly Sample[], seed: number): Generator<Sample, never> {
  const random = new Random(seed, "training order");
  for (;;) yield* random.shuffled(samples);
}

/** Trains the groups' tensors in place with AdamW. Gives each step's loss. */
export async function train(
  session: Session,
  training: Training,
  progress: Progress,
): Promise<number[]> {
  const { groups, steps } = training;
  const { handle: trainer } = await session.call("openTrainer", {
    scope: session.scope,
    model: training.model.handle,
    referenceModel: training.teacher?.handle,
    overlays: training.overlays,
    loss: compile([LOSSES[training.loss]]),
    groups: groups.map(({ parameters }) => ({
      parameters: parameters.map(({ handle }) => handle),
    })),
    beta1: 0.9,
    beta2: 0.95,
    maxGradientNorm: 1,
    recomputeWeights: training.recomputeWeights,
  });

  const order = shuffledEpochs(training.samples, training.seed);
  const losses: number[] = [];
  for (let step = 0; step < steps; step++) {
    const samples = Array.from({ length: training.batch }, () => order.next().value);
    const rates = groups.map(({ rate }) => rate * rateShare(step, steps));
    const batches = toBatches(samples);
    const { loss, gradientNorm } = await session.call("step", { trainer, batches, rates });
    if (!Number.isFinite(loss + gradientNorm)) {
      throw new InputError(
        `Training diverged at step ${step + 1}. Lower the stage's learning rates.`,
      );
    }
    losses.push(loss);
    progress.report((step + 1) / steps, { step: step + 1, loss });
  }
  return losses;
}
