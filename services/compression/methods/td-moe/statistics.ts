/**
 * Measures the covariances of an expert tensor's inputs and output gradients, pooling all experts.
 */
import type { NextBlock } from "../../algorithms/sequential/sequential-pass";
import { LOSSES } from "../../algorithms/train/train";
import type { Progress } from "../../progress";
import type { Stage } from "../../stage/method";
import { inputObserver, ofOutputGradients, pooled } from "../../tensor/overlay";
import { HeldTensor } from "../../tensor/session";
import type { Tensor } from "../../tensor/tensor";
import type { FactoredExperts } from "./factored-experts";

export const symmetrised = (halfGram: Tensor): Tensor => halfGram.add(halfGram.transpose());

/** Returns Σ x xᵀ for each expert tensor, and advances the pass through the unfactored block. */
export async function inputCovariances(
  { session, sequentialPass }: NextBlock,
  expertTensors: readonly FactoredExperts[],
): Promise<Tensor[]> {
  const observers = expertTensors.map(({ linear }) =>
    pooled(inputObserver(linear.weight, "sum", (rows) => [rows.halfGram()])),
  );
  const { handles } = await session.call("observeAhead", {
    scope: session.scope,
    sequentialPass,
    observers: observers,
    advances: true,
  });
  return handles.map((handle) => symmetrised(new HeldTensor(handle)));
}

/** Returns Σ g gᵀ for each piece, where g is the language-model loss's gradient at its output. */
export async function outputCovariances(
  stage: Stage,
  expertTensors: readonly FactoredExperts[],
  progress: Progress,
): Promise<Map<FactoredExperts, Tensor[]>> {
  const observers = expertTensors.map((experts) =>
    pooled(
      inputObserver(experts.linear.weight, "sum", (rows) =>
        experts.pieces.map((_, piece) => experts.outputsOf(piece, rows).halfGram()),
      ),
    ),
  );
  const model = await stage.input.load(stage.session);
  const halfGrams = await model.observe(
    await stage.samples("calibration"),
    observers.map(ofOutputGradients),
    {
      losses: [LOSSES.ce],
      progress,
    },
  );
  return new Map(
    expertTensors.map((experts) => [
      experts,
      halfGrams.splice(0, experts.pieces.length).map(symmetrised),
    ]),
  );
}
