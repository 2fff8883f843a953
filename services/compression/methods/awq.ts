/**
 * AWQ, activation-aware weight quantization: https://arxiv.org/abs/2306.00978. The columns of W that
 * meet large activations are scaled up, so that the next stage's quantizer Q treats them more finely:
 *
 *     L(s) = ‖Q(W diag(s)) diag(s)⁻¹ X − W X‖²,  s = s_X ^ α,  α* = argmin L(s_X ^ α).
 *
 * s_X is each channel's mean |x|. With the Hessian H = XᵀX, L needs no further forward pass.
 */
import { Type, type Static } from "@sinclair/typebox";
import { quantizeDefaults } from "../algorithms/quantization/defaults";
import {
  planRescaling,
  rescalingBytes,
  scalableInputs,
  WeightEdits,
} from "../algorithms/quantization/rescaling";
import { type Measured, measureNextBlock } from "../algorithms/sequential/hessians";
import {
  type BlockRewrite,
  type NextBlock,
  rewriteBlocks,
  type RewrittenBlock,
} from "../algorithms/sequential/sequential-pass";
import type { Checkpoint } from "../checkpoint/checkpoint";
import { newGrid } from "../encodings";
import type { Grid } from "../encodings/grid";
import type { Linear } from "../families/architecture";
import { product, range } from "../numbers";
import type { Method, Position, StageSpec } from "../stage/method";
import { Tensor } from "../tensor/tensor";

const ofQ = { description: "Of the quantizer that follows. Default: the next stage's." };
const Options = Type.Object({
  bits: Type.Optional(Type.Integer({ minimum: 2, maximum: 8, ...ofQ })),
  groupSize: Type.Optional(Type.Integer({ minimum: 0, ...ofQ })),
  symmetric: Type.Optional(Type.Boolean(ofQ)),
  clip: Type.Optional(
    Type.Boolean({ description: "Clips the weights too. Default: only before round to nearest." }),
  ),
});
type Settings = Required<Static<typeof Options>>;

const ALPHAS = range(20).map((at) => at / 20);
const CLIP_RATIOS = range(11).map((at) => 1 - at / 20);
/** L is estimated on at most so many rows of each matrix. */
const ROWS_SCORED = 256;
/** A channel that the data hardly uses still keeps this share of the mean s_X. */
const LEAST_ACTIVATION = 1e-3;
const SCALES = { scaleType: "F16" } as const;

/** W is out x in or, for experts, experts x out x in. */
type Projection = { W: Tensor; shape: readonly number[]; halfH: Tensor };

function settle(given: Static<typeof Options>, { next: spec, hasData }: Position): Settings {
  const defaults = spec?.method === "quantize" && quantizeDefaults(spec as object, hasData);
  const next: Partial<StageSpec> = { ...spec, ...defaults };
  const { bits = 4, groupSize = 32, symmetric = true } = next as Partial<Settings>;
  // Clipping suits one grid with min-max ranges. GPTQ and training search their own.
  const hasOverrides = Array.isArray(next.overrides) && next.overrides.length > 0;
  const isOneGrid = next.format === "int" && !next.maxBytes && !hasOverrides;
  const clip = isOneGrid && next.rounding === "nearest" && next.ranges !== "search";
  return { bits, groupSize, symmetric, clip, ...given };
}

/** L(s) over ‖W X‖², so that every projection that reads the input counts alike. */
function loss({ W, shape, halfH }: Projection, s: Tensor, settings: Settings): Tensor {
  const [rows, columns] = shape.slice(-2);
  const stride = Math.ceil(rows / ROWS_SCORED);
  const picked = range(Math.ceil(rows / stride)).map((row) => row * stride);
  const grid = newGrid(settings, [product(shape.slice(0, -2)), picked.length, columns], SCALES);
  const Q = (M: Tensor): Tensor => grid.roundToNearest(M, grid.ranges(M));
  const squaredOutput = (M: Tensor): Tensor => M.matmul(halfH).mul(M).sum();

  const [some, diagS] = [W.indexSelect(-2, picked).reshape(grid.shape), s.unsqueeze(1)];
  return squaredOutput(Q(some.mul(diagS)).div(diagS).sub(some)).div(squaredOutput(some));
}

/** s for one α, centred on 1. An expert that no token reached keeps s = 1. */
function scalesAt(alpha: number, magnitudes: Tensor): Tensor {
  const relative = magnitudes.div(magnitudes.mean(-1).unsqueeze(-1));
  const sX = Tensor.where(relative.isFinite(), relative, 1).clamp(LEAST_ACTIVATION, null);
  const s = sX.pow(alpha);
  return s.div(s.max(-1).mul(s.min(-1)).sqrt().unsqueeze(-1));
}

/** Matrices x groups x length x length: the Hessian of each group of columns alone. */
function diagonalBlocks(H: Tensor, { shape, groupLength, groupsShape }: Grid): Tensor {
  const [columns, groups] = [shape, groupsShape].map((one) => one[one.length - 1]);
  const padding = groups * groupLength - columns;
  const padded = H.padEnd(padding).transpose().padEnd(padding).transpose();
  const blocks = padded.reshape([-1, groups, groupLength, groups, groupLength]);
  return Tensor.einsum("mgigj->mgij", blocks);
}

/** Narrows each group of a row to the range whose quantization changes its output least. */
function clipped(W: Tensor, H: Tensor, grid: Grid): Tensor {
  const groups = grid.grouped(W);
  const least = groups.min(-1).unsqueeze(-1).clamp(null, 0);
  const most = groups.max(-1).unsqueeze(-1).clamp(0, null);
  const peak = most.maximum(least.neg());
  const [low, high] = grid.options.symmetric ? [peak.neg(), peak] : [least, most];
  function clippedAt(ratio: Tensor | number): Tensor {
    const [raised, ceiling] = [groups.maximum(low.mul(ratio)), high.mul(ratio)];
    return grid.ungrouped(Tensor.where(raised.less(ceiling), raised, ceiling));
  }

  const blocks = diagonalBlocks(H, grid);
  const errors = CLIP_RATIOS.map((ratio) => {
    const tried = clippedAt(ratio);
    const difference = grid.grouped(grid.roundToNearest(tried, grid.ranges(tried))).sub(groups);
    const error = difference.reshape([-1, ...grid.groupsShape.slice(-2), grid.groupLength]);
    return Tensor.einsum("mogi,mgij->mogj", error, blocks).mul(error).sum(-1);
  });
  // A group that the data never reached has no error, and keeps the first ratio.
  const best = Tensor.stack(errors, -1).neg().argMax(-1).flatten();
  return clippedAt(
    Tensor.of(CLIP_RATIOS)
      .indexSelect(0, best)
      .reshape([...grid.groupsShape, 1]),
  );
}

/** Adds up |x| and H for each of the block's projections, and moves on to the next block. */
function measure({ session, sequentialPass, block }: NextBlock): Promise<Measured[]> {
  const statistics = (X: Tensor): Tensor[] => [X.abs().sum(0), X.halfGram()];
  return measureNextBlock(session, sequentialPass, block.linears, "sum", statistics, true);
}

async function rescaleBlock(
  input: Checkpoint,
  ahead: NextBlock,
  settings: Settings,
): Promise<RewrittenBlock<number[]>> {
  const [{ session, block }, { layout }] = [ahead, input];
  const measured = await measure(ahead);
  const statistics = new Map(block.linears.map(({ weight }, at) => [weight, measured[at].values]));
  const statisticsOf = ({ weight }: Linear): Tensor[] => statistics.get(weight) ?? [];
  const edits = new WeightEdits(input);
  const scalesOf = new Map<string, Tensor>();
  const alphas: number[] = [];

  for (const { readers, pool, rescale } of scalableInputs(layout, block)) {
    const magnitudes = pool(statisticsOf(readers[0])[0]);
    const projections = readers.map((linear): Projection => {
      return {
        W: edits.matrix(linear),
        shape: layout.matrixShape(linear),
        halfH: statisticsOf(linear)[1],
      };
    });
    const losses = ALPHAS.map((alpha) => {
      const s = scalesAt(alpha, magnitudes);
      return Tensor.stack(projections.map((one) => loss(one, s, settings))).sum();
    });
    const L = await session.values(Tensor.stack(losses));
    // If L is not finite, α stays 0 and nothing is rescaled.
    const alpha = ALPHAS[L.reduce((best, value, at) => (value < L[best] ? at : best), 0)];
    const s = scalesAt(alpha, magnitudes);
    rescale(edits, s);
    for (const { weight } of readers) scalesOf.set(weight, s);
    alphas.push(alpha);
  }

  for (const linear of settings.clip ? block.linears : []) {
    const [[, halfH], s] = [statisticsOf(linear), scalesOf.get(linear.weight)];
    const scaledH = s ? halfH.div(s.unsqueeze(1)).div(s.unsqueeze(2)) : halfH;
    const grid = newGrid(settings, layout.matrixShape(linear), SCALES);
    edits.editMatrix(linear, (W) => clipped(W, scaledH, grid));
  }
  return { contents: edits.changed, figures: alphas };
}

export const awq: Method<typeof Options, Settings> = {
  name: "awq",
  version: 1,
  summary: "Rescales weights by their activations, so that a quantize stage after it loses less.",
  options: Options,

  plan(input, given, _sources, position) {
    const layout = planRescaling(input);
    const [options, workingBytes] = [settle(given, position), rescalingBytes(layout)];
    return { options, layout, data: ["calibration"], workingBytes, keepsSize: true };
  },

  async run(stage, settings) {
    const pass: BlockRewrite<number[]> = {
      layout: planRescaling(stage.input.layout),
      batches: stage.session.batches(await stage.samples("calibration")),
      rewrite: (ahead) => rescaleBlock(stage.input, ahead, settings),
      passUnchanged: measure,
    };
    const progress = stage.progress.part(0, 1, "searching scales block by block");
    const { layout, contents, figures } = await rewriteBlocks(stage, pass, progress);
    return { layout, contents, details: { alphas: figures } };
  },

  describe: () => "Rescaled the weights by their activations, so that quantizing them loses less.",
};
