/**
 * SmoothQuant moves the outliers of activations into the weights, so that both quantize to 8 bits.
 * Each input channel j is divided, and its column of W multiplied, by
 *
 *     s_j = max|X_j| ^ α / max|W_j| ^ (1 − α).
 */
import { Type, type Static } from "@sinclair/typebox";
import { planRescaling, scalableInputs, WeightEdits } from "../algorithms/quantization/rescaling";
import { type Measured, measureNextBlock } from "../algorithms/sequential/hessians";
import {
  type BlockRewrite,
  type NextBlock,
  rewriteBlocks,
  type RewrittenBlock,
} from "../algorithms/sequential/sequential-pass";
import type { Checkpoint } from "../checkpoint/checkpoint";
import { largest, product } from "../numbers";
import type { Method } from "../stage/method";
import { Tensor } from "../tensor/tensor";

const Options = Type.Object({
  migration: Type.Number({
    minimum: 0,
    maximum: 1,
    default: 0.5,
    description:
      "The migration strength α: how much of an activation's magnitude moves into the weights.",
  }),
});
type Settings = Static<typeof Options>;

/** A channel that the data or the weights hardly use still counts for this share of the mean. */
const LEAST_SHARE = 1e-3;
/** Rescaling holds a projection in about this many FP32 copies. */
const WORKING_COPIES = 4;

/** Measures max|X_j| for each of the block's projections, and moves on to the next block. */
function measure({ session, sequentialPass, block }: NextBlock): Promise<Measured[]> {
  // The padding gives an expert with no tokens a maximum of 0.
  const peaks = (X: Tensor): Tensor[] => [X.abs().transpose().padEnd(1).max(-1)];
  return measureNextBlock(session, sequentialPass, block.linears, "max", peaks, true);
}

/** Dividing by the mean changes no code. An expert that no token reached gets ones. */
function relative(peaks: Tensor): Tensor {
  const shares = peaks.div(peaks.mean(-1).unsqueeze(-1));
  return Tensor.where(shares.isFinite(), shares, 1).clamp(LEAST_SHARE, null);
}

async function smoothBlock(
  input: Checkpoint,
  ahead: NextBlock,
  { migration: alpha }: Settings,
): Promise<RewrittenBlock<null>> {
  const { block } = ahead;
  const measured = await measure(ahead);
  const peaksOfX = new Map(block.linears.map(({ weight }, at) => [weight, measured[at].values[0]]));
  const edits = new WeightEdits(input);
  for (const { readers, pool, rescale } of scalableInputs(input.layout, block)) {
    const X = pool(peaksOfX.get(readers[0].weight) as Tensor);
    const ofReaders = readers.map((linear) => {
      const peaks = edits.matrix(linear).abs().max(-2);
      return pool(linear.isExpertTensor ? peaks : peaks.unsqueeze(0));
    });
    const W = Tensor.stack(ofReaders.map(relative)).max(0);
    rescale(
      edits,
      relative(X)
        .pow(alpha)
        .div(W.pow(1 - alpha)),
    );
  }
  return { contents: edits.changed, figures: null };
}

export const smoothquant: Method<typeof Options, Settings> = {
  name: "smoothquant",
  version: 1,
  summary:
    "Moves the activations' outliers into the weights, so that a stage that quantizes both loses less.",
  options: Options,

  plan(input, options) {
    const layout = planRescaling(input);
    const values = largest(layout.linears(), (linear) => product(layout.matrixShape(linear)));
    const workingBytes = 4 * WORKING_COPIES * values;
    return { options, layout, data: ["calibration"], workingBytes, keepsSize: true };
  },

  async run(stage, settings) {
    const pass: BlockRewrite<null> = {
      layout: planRescaling(stage.input.layout),
      batches: stage.session.batches(await stage.samples("calibration")),
      rewrite: (ahead) => smoothBlock(stage.input, ahead, settings),
      passUnchanged: measure,
    };
    const progress = stage.progress.part(0, 1, "smoothing block by block");
    const { layout, contents } = await rewriteBlocks(stage, pass, progress);
    return { layout, contents, details: {} };
  },

  describe: () => "Moved the activations' outliers into the weights, so that both quantize better.",
};
