/** Replaces W₀ with GPTQ's error-compensated weights, so that training starts at GPTQ's codes. */
import { Value } from "@sinclair/typebox/value";
import { withFisherFactors } from "../../algorithms/quantization/fisher-factors";
import {
  columnsOf,
  type FactoredHessians,
  factorHessian,
  gptq,
  GptqOptions,
} from "../../algorithms/quantization/gptq";
import { type NamedFallback, namedFallbacks } from "../../algorithms/quantization/gptq-fallbacks";
import { inBlock } from "../../algorithms/quantization/quantized-model";
import {
  byHessian,
  type Hessians,
  hessiansOfNextBlock,
} from "../../algorithms/sequential/hessians";
import { type Grid, heldRanges, type Ranges } from "../../encodings/grid";
import type { Block } from "../../families/architecture";
import { type Model, openSequentialPass } from "../../model/model";
import type { Progress } from "../../progress";
import type { Stage } from "../../stage/method";
import type { Overlay } from "../../tensor/overlay";
import type { Session } from "../../tensor/session";
import type { Tensor } from "../../tensor/tensor";
import { activationOverlays } from "./activations";
import { defaultBase, type Settings } from "./options";
import { type Projection, type QuantizerInput, quantizedOverlays } from "./projection";

/** Casts W / s₀ to FP16 if that is precise enough, away from ties so that no code changes. */
function withinItsCode(scaled: Tensor, grid: Grid): Tensor {
  const { bits } = grid.options;
  const [dtype, fractionBits] =
    defaultBase(bits) === "float32" ? (["F32", 23] as const) : (["F16", 10] as const);
  const most = grid.spacing * (0.5 - 2 ** (bits - 2 - fractionBits));
  const codes = grid.nearest(scaled);
  return codes.add(scaled.sub(codes).clamp(-most, most)).cast(dtype);
}

export interface GptqStart {
  quantized: QuantizerInput[];
  fallbacks: NamedFallback[];
}

/**
 * Runs GPTQ on a block, with the ranges of `nearest` unless the Hessian improves them. `source` is the
 * block's Hessians, or a sequential pass that is at the block.
 */
export function gptqStartOfBlock(
  session: Session,
  source: readonly Hessians[] | string,
  projections: readonly Projection[],
  nearest: readonly QuantizerInput[],
  settings: Pick<Settings, "ranges">,
): Promise<GptqStart> {
  return session.nested(async (ofBlock) => {
    const linears = projections.map(({ linear }) => linear);
    const hessians =
      typeof source === "string" ? await hessiansOfNextBlock(ofBlock, source, linears) : source;
    const start: GptqStart = { quantized: [], fallbacks: [] };

    async function quantize(at: number, factors: FactoredHessians): Promise<void> {
      const { linear, grid, matrix } = projections[at];
      const rangesFor = (importance: Tensor): Promise<Ranges> | Ranges =>
        grid.weighsInputs || settings.ranges === "fit"
          ? heldRanges(session, grid.ranges(matrix, undefined, importance))
          : nearest[at].ranges;
      const { W, ranges } = await gptq({ grid, W: matrix, rangesFor }, factors);
      const held = await session.freeze(withinItsCode(grid.scaled(W, ranges), grid));
      start.quantized[at] = {
        scaled: held.cast("F32"),
        ranges,
        held: { scaled: held, base: defaultBase(grid.options.bits) },
      };
      start.fallbacks.push(...namedFallbacks(factors.fallbacks, linear));
    }

    for (const sharers of byHessian(hessians)) {
      const [first] = sharers;
      await ofBlock.nested(async (inner) => {
        const columns = columnsOf(projections[first].grid);
        const factors = await factorHessian(
          inner,
          hessians[first],
          columns,
          Value.Create(GptqOptions),
        );
        for (const at of sharers) await quantize(at, factors);
      });
    }
    return start;
  });
}

export function gptqStartOfModel(
  stage: Stage,
  model: Model,
  start: { projections: readonly Projection[]; nearest: readonly QuantizerInput[] },
  settings: Settings,
  progress: Progress,
): Promise<GptqStart> {
  const { blocks } = stage.input.layout.architecture;
  const pairs = start.projections.map((projection, at) => ({
    ...projection,
    nearest: start.nearest[at],
  }));

  async function throughBlocks(
    sourceOf: (block: Block, progress: Progress) => Promise<Hessians[]> | string,
    afterBlock?: (overlays: Overlay[]) => Promise<unknown>,
  ): Promise<GptqStart> {
    const all: GptqStart = { quantized: [], fallbacks: [] };
    for (const [index, block] of blocks.entries()) {
      const own = inBlock(pairs, block);
      const part = progress.part(index / blocks.length, (index + 1) / blocks.length);
      const [source, nearest] = [await sourceOf(block, part), own.map((one) => one.nearest)];
      const made = await gptqStartOfBlock(stage.session, source, own, nearest, settings);
      const hooks = activationOverlays([block], settings);
      await afterBlock?.([...quantizedOverlays(own, made.quantized), ...hooks]);
      all.quantized.push(...made.quantized);
      all.fallbacks.push(...made.fallbacks);
      part.report(1);
    }
    return all;
  }

  if (settings.hessian === "fisher") return withFisherFactors(stage, pairs, throughBlocks);
  return stage.session.nested(async (session) => {
    const batches = session.batches(await stage.samples("calibration"));
    const sequentialPass = await openSequentialPass(session, model, batches);
    return throughBlocks(
      () => sequentialPass,
      (overlays) => session.call("advance", { sequentialPass, overlays }),
    );
  });
}
