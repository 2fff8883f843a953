import {
  scalableInputs,
  WeightEdits,
} from "../../services/compression/algorithms/quantization/rescaling";
import { Tensor } from "../../services/compression/tensor/tensor";
import { openTiny } from "./models";
import { withChanged } from "./tuned";

/** A model that computes the same, but with a few channels of large activations and small weights. */
export async function withOutliers(name, scale = 0.1) {
  const parent = await openTiny(name);
  const { layout } = parent;
  const edits = new WeightEdits(parent);
  const inputs = layout.architecture.blocks.flatMap((block) => scalableInputs(layout, block));
  for (const [seed, { readers, pool, rescale }] of inputs.entries()) {
    const shape = layout.matrixShape(readers[0]);
    const draws = pool(Tensor.uniform([shape.length > 2 ? shape[0] : 1, shape.at(-1)], seed));
    rescale(edits, Tensor.where(draws.less(draws.mean().mul(0.7)), scale, 1));
  }
  return withChanged(parent, edits.changed);
}
