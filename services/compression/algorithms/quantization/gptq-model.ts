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
import { byHessian, type Hessians, hessiansOfNextBlock } from "../sequential/hessians";
import {
  type NextBlock,
  partsIn,
  rewriteBlocks,
  type RewrittenBlock,
  writeParts,
} from "../sequential/sequential-pass";
import { type FactorsOfBlock, withFisherFactors } from "./fisher-factors";
import {
  columnsOf,
  type FactoredHessians,
  factorHessian,
  gptq,
  type GptqSettings,
  type HESSIANS,
} from "./gptq";
import { type NamedFallback, namedFallbacks, reportFallbacks } from "./gptq-fallbacks";
import { inBlock, type Quantization, type QuantizedLinear } from "./quantized-model";

/** Each chunk goes through every column in turn, so these chunks are far larger than those that are only copied. */
export const VALUES_PER_GPTQ_CHUNK = 2 ** 25;
/** GPTQ holds this many copies of a chunk and of its Hessians. */
const WORKING_COPIES = 6;
/** The chart's errors are those of a projection's first outputs. */
const OUTPUTS_JUDGED = 32;

/** A tied LM head is the embeddings too, whose weights should stay near their own values. */
const TIED_DAMPING = 1;

interface Settings extends GptqSettings {
  /** Whether each block reads what the quantized blocks before it give. */
  sequential: boolean;
  hessian?: (typeof HESSIANS)[number];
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

/** Each chunk takes a step for each column, so a device with room to spare takes larger ones. */
function valuesPerChunk({ settings: { workBytes = 0 } }: Session): number {
  // A chunk's Hessians can be twice its size.
  return VALUES_PER_GPTQ_CHUNK + Math.floor(workBytes / (4 * 3 * WORKING_COPIES));
}

/** An expert tensor has no `shared` factors: each chunk's are made in turn, since they are large. */
async function quantizeProjection(
  stage: Stage,
  session: Session,
  { linear, grid }: QuantizedLinear,
  { all, shared }: { all: Hessians; shared?: FactoredHessians },
  settings: Settings,
): Promise<{ parts: Content; figures: Figures }> {
  const rows = matrixRows(stage.input, linear);
  const isFitted = grid.weighsInputs || settings.fits;
  const chunks: PackedChunk[] = [];
  const fallbacks = namedFallbacks(shared?.fallbacks ?? [], linear);
  let errors: number[] = [];
  for (const { start, count } of chunkSpans(grid.shape, valuesPerChunk(session))) {
    const chunk = grid.chunk(count);
    const hessians = shared
      ? all
      : {
          halfH: all.halfH.narrow(0, start, count),
          halfG: all.halfG?.narrow(0, start, count),
          tokens: all.tokens.slice(start, start + count),
        };
    await session.nested(async (inner) => {
      const [W] = await inner.keep([rows(start, count)]);
      const rangesFor = (importance: Tensor): Promise<Ranges> =>
        heldRanges(session, chunk.ranges(W, settings.power, isFitted ? importance : undefined));
      const factors = shared ?? (await factorHessian(inner, hessians, columnsOf(grid), settings));
      const { ranges, ...made } = await gptq({ grid: chunk, W, rangesFor }, factors);
      const [updated] = await inner.keep([made.W]);
      const [packed] = await session.keep([chunk.packedChunk(updated, ranges).packed]);
      chunks.push({ packed, ranges });
      if (start === 0)
        errors = await inner.values(outputErrors(chunk, W, updated, ranges, hessians));
      if (!shared) fallbacks.push(...namedFallbacks(factors.fallbacks, linear, start));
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

interface QuantizedModel {
  contents: Map<string, Content>;
  details: Record<string, unknown>;
}

/** Quantizes a model by GPTQ. Untied embeddings are left out, since they multiply no input. */
export function quantizeByGptq(
  stage: Stage,
  quantization: Quantization,
  settings: Settings,
): Promise<QuantizedModel> {
  if (settings.hessian !== "fisher") return quantizeBlocks(stage, quantization, settings);
  return withFisherFactors(stage, quantization.linears, (factorsOf) =>
    quantizeBlocks(stage, quantization, settings, factorsOf),
  );
}

async function quantizeBlocks(
  stage: Stage,
  { layout, linears }: Quantization,
  settings: Settings,
  factorsOf?: FactorsOfBlock,
): Promise<QuantizedModel> {
  const { sequential } = settings;
  const head = linears.find(({ linear }) => linear.weight === layout.headWeight);

  /** With Fisher factors, only the LM head reads the sequential pass. */
  async function passForHead({ session, sequentialPass }: NextBlock): Promise<void> {
    if (head) await session.call("advance", { sequentialPass, overlays: [] });
  }

  async function hessiansOfBlock(ahead: NextBlock): Promise<Hessians[]> {
    const { session, sequentialPass, block, progress } = ahead;
    if (factorsOf) return passForHead(ahead).then(() => factorsOf(block, progress));
    const own = inBlock(linears, block).map(({ linear }) => linear);
    return hessiansOfNextBlock(session, sequentialPass, own, !sequential);
  }
  const passUnchanged = factorsOf ? passForHead : hessiansOfBlock;

  async function quantizeAll(
    session: Session,
    own: QuantizedLinear[],
    hessians: readonly Hessians[],
    damping = settings.damping,
  ): Promise<RewrittenBlock<Figures>> {
    const contents = new Map<string, Content>();
    const each: Figures[] = [];
    const damped = { ...settings, damping };
    for (const sharers of byHessian(hessians)) {
      const [all, { linear, grid }] = [hessians[sharers[0]], own[sharers[0]]];
      await session.nested(async (inner) => {
        const shared = linear.isExpertTensor
          ? undefined
          : await factorHessian(inner, all, columnsOf(grid), damped);
        for (const at of sharers) {
          const made = await quantizeProjection(stage, session, own[at], { all, shared }, damped);
          contents.set(own[at].linear.weight, made.parts);
          each[at] = made.figures;
        }
      });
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
      passUnchanged: sequential ? undefined : passUnchanged,
      show: (figures) => ({
        chart: errorChart(figures),
        latest: { error: figures[figures.length - 1].gptq },
      }),
    },
    stage.progress.part(0, 1, "quantizing block by block"),
  );
  const contents = new Map<string, Content>(rewritten.contents);
  const fallbacks = rewritten.figures.flatMap((one) => one.fallbacks);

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
