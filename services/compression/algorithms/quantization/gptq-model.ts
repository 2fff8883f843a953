/** Takes GPTQ through a model: each block's Hessians and projections in turn, and then the LM head. */
import { join } from "node:path";
import type { Bars } from "../../charts";
import { matrixRows } from "../../checkpoint/matrices";
import type { Content } from "../../checkpoint/storage";
import { type Grid, heldRanges, type PackedChunk, type Ranges } from "../../encodings/grid";
import type { Block } from "../../families/architecture";
import { mean, product, sum } from "../../numbers";
import type { Stage } from "../../stage/method";
import { chunkSpans } from "../../tensor/chunks";
import type { Session } from "../../tensor/session";
import { Tensor } from "../../tensor/tensor";
import { type Hessians, hessiansOfNextBlock } from "../sequential/hessians";
import {
  type NextBlock,
  partsIn,
  rewriteBlocks,
  type RewrittenBlock,
  writeParts,
} from "../sequential/sequential-pass";
import { gptq, type GptqSettings } from "./gptq";
import { type NamedFallback, namedFallbacks, reportFallbacks } from "./gptq-fallbacks";
import { inBlock, type Quantization, type QuantizedLinear } from "./quantized-model";

/** Each chunk goes through every column in turn, so these chunks are far larger than those that are only copied. */
export const VALUES_PER_GPTQ_CHUNK = 2 ** 25;
/** The chart's errors are those of a projection's first outputs. */
const OUTPUTS_JUDGED = 32;

/** A tied LM head is the embeddings too, whose weights should stay near their own values. */
const TIED_DAMPING = 1;

interface Settings extends GptqSettings {
  /** Whether each block reads what the quantized blocks before it give. */
  sequential: boolean;
  /** The p of the Lp error that the clipping ranges minimise. Without it, they are min-max. */
  power?: number;
  /** Whether every grid that can is fitted by least squares, with the Hessian's weights. */
  fits?: boolean;
}

interface Figures {
  /** The mean, over a block's projections, of the output's squared error over its squared size. */
  nearest: number;
  gptq: number;
  fallbacks: NamedFallback[];
}

function outputErrors(
  grid: Grid,
  W: Tensor,
  updated: Tensor,
  ranges: Ranges,
  { halfH }: Hessians,
): Tensor {
  const count = Math.min(OUTPUTS_JUDGED, grid.shape[grid.shape.length - 2]);
  const energy = (whole: Tensor): Tensor => {
    const rows = whole.narrow(-2, 0, count);
    return rows.matmul(halfH).mul(rows).sum();
  };
  const errors = [W, updated].map((one) => energy(grid.roundToNearest(one, ranges).sub(W)));
  const relative = Tensor.stack(errors).div(energy(W));
  return Tensor.where(relative.isFinite(), relative, 0);
}

async function quantizeProjection(
  stage: Stage,
  session: Session,
  { linear, grid }: QuantizedLinear,
  all: Hessians,
  settings: Settings,
): Promise<{ parts: Content; figures: Figures }> {
  const rows = matrixRows(stage.input, linear);
  const isFitted = grid.weighsInputs || settings.fits;
  const chunks: PackedChunk[] = [];
  const fallbacks: NamedFallback[] = [];
  let errors: number[] = [];
  for (const { start, count } of chunkSpans(grid.shape, VALUES_PER_GPTQ_CHUNK)) {
    const chunk = grid.chunk(count);
    const hessians = linear.isExpertTensor
      ? { halfH: all.halfH.narrow(0, start, count), tokens: all.tokens.slice(start, start + count) }
      : all;
    await session.nested(async (inner) => {
      const [W] = await inner.keep([rows(start, count)]);
      const rangesFor = (importance: Tensor): Promise<Ranges> =>
        heldRanges(session, chunk.ranges(W, settings.power, isFitted ? importance : undefined));
      const { ranges, ...made } = await gptq(
        inner,
        { grid: chunk, W, rangesFor },
        hessians,
        settings,
      );
      const [updated] = await inner.keep([made.W]);
      const [packed] = await session.keep([chunk.packedChunk(updated, ranges).packed]);
      chunks.push({ packed, ranges });
      if (start === 0)
        errors = await inner.values(outputErrors(chunk, W, updated, ranges, hessians));
      if (start === 0 || linear.isExpertTensor)
        fallbacks.push(...namedFallbacks(made.fallbacks, linear, start));
    });
  }
  return {
    parts: grid.partsOfChunks(chunks),
    figures: { nearest: errors[0], gptq: errors[1], fallbacks },
  };
}

function errorChart(figures: readonly Figures[]): Bars {
  return {
    kind: "bars",
    id: "rounding-error",
    title: "Quantization error by block",
    note: "The squared error of a projection's output over that output's square, on calibration data.",
    x: "Block",
    y: "Relative error",
    categories: figures.map((_, index) => String(index)),
    bars: { RTN: figures.map(({ nearest }) => nearest), GPTQ: figures.map(({ gptq }) => gptq) },
  };
}

/** Quantizes a model by GPTQ. Untied embeddings are left out, since they multiply no input. */
export async function quantizeByGptq(
  stage: Stage,
  { layout, linears }: Quantization,
  settings: Settings,
): Promise<{ contents: Map<string, Content>; details: Record<string, unknown> }> {
  const { sequential } = settings;
  const hessiansOfBlock = ({ session, sequentialPass, block }: NextBlock): Promise<Hessians[]> =>
    hessiansOfNextBlock(
      session,
      sequentialPass,
      inBlock(linears, block).map(({ linear }) => linear),
      !sequential,
    );

  async function quantizeAll(
    session: Session,
    own: QuantizedLinear[],
    hessians: readonly Hessians[],
    damping = settings.damping,
  ): Promise<RewrittenBlock<Figures>> {
    const contents = new Map<string, Content>();
    const each: Figures[] = [];
    for (const [at, one] of own.entries()) {
      const { parts, figures } = await quantizeProjection(stage, session, one, hessians[at], {
        ...settings,
        damping,
      });
      contents.set(one.linear.weight, parts);
      each.push(figures);
    }
    const meanOf = (kind: "nearest" | "gptq"): number => mean(each.map((one) => one[kind])) || 0;
    const fallbacks = each.flatMap((one) => one.fallbacks);
    return { contents, figures: { nearest: meanOf("nearest"), gptq: meanOf("gptq"), fallbacks } };
  }

  const rewritten = await rewriteBlocks<Figures>(
    stage,
    {
      layout,
      batches: stage.session.batches(await stage.samples("calibration")),
      rewrite: async (ahead) =>
        quantizeAll(ahead.session, inBlock(linears, ahead.block), await hessiansOfBlock(ahead)),
      passUnchanged: sequential ? undefined : hessiansOfBlock,
      show: (figures) => ({
        chart: errorChart(figures),
        latest: { error: figures[figures.length - 1].gptq },
      }),
    },
    stage.progress.part(0, 1, "quantizing block by block"),
  );
  const contents = new Map<string, Content>(rewritten.contents);
  const fallbacks = rewritten.figures.flatMap((one) => one.fallbacks);

  const head = linears.find(({ linear }) => linear.weight === layout.headWeight);
  if (head) {
    const file = join(await stage.newFolder(), "head.safetensors");
    await stage.session.nested(async (inner) => {
      const made = await quantizeAll(
        inner,
        [head],
        await hessiansOfNextBlock(inner, rewritten.sequentialPass, [head.linear]),
        layout.architecture.tied ? TIED_DAMPING : undefined,
      );
      await writeParts(inner, file, layout, made.contents);
      fallbacks.push(...made.figures.fallbacks);
    });
    contents.set(head.linear.weight, partsIn(file, layout, head.linear.weight));
  }

  const blocks = rewritten.figures.map(({ nearest, gptq }) => ({ nearest, gptq }));
  return { contents, details: { blocks, ...reportFallbacks(stage, fallbacks) } };
}

/** GPTQ holds this many copies of a chunk and of its Hessians. */
const WORKING_COPIES = 6;

/** The memory that GPTQ needs, if it takes weights in chunks of at most so many values. */
export function gptqBytes(
  blocks: readonly Block[],
  linears: readonly QuantizedLinear[],
  valuesPerChunk = Infinity,
): number {
  const hessianValues = (shape: readonly number[]): number =>
    product(shape.with(-2, shape[shape.length - 1]));
  const ofBlocks = blocks.map((block) => {
    const measured = inBlock(linears, block).filter(({ linear }) => !linear.sharesInputWith);
    return sum(measured.map(({ grid }) => hessianValues(grid.shape)));
  });
  const ofChunks = linears.map(({ grid: { shape } }) => {
    const chunk = shape.with(
      0,
      chunkSpans(shape, Math.min(valuesPerChunk, product(shape)))[0].count,
    );
    return product(chunk) + hessianValues(chunk);
  });
  // A batch's Hessians stand beside the sums of the earlier ones.
  return 4 * (2 * Math.max(...ofBlocks) + WORKING_COPIES * Math.max(...ofChunks));
}
