/** Replaces W₀ with GPTQ's error-compensated weights, so that training starts at GPTQ's codes. */
import { Value } from "@sinclair/typebox/value";
import { gptq, GptqOptions } from "../../algorithms/quantization/gptq";
import { type NamedFallback, namedFallbacks } from "../../algorithms/quantization/gptq-fallbacks";
import { inBlock } from "../../algorithms/quantization/quantized-model";
import { hessiansOfNextBlock } from "../../algorithms/sequential/hessians";
import { type Grid, heldRanges, type Ranges } from "../../encodings/grid";
import { type Model, openSequentialPass } from "../../model/model";
import type { Progress } from "../../progress";
import type { Stage } from "../../stage/method";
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

/** Runs GPTQ on the next block of a sequential pass, with the ranges of `nearest` unless the Hessian improves them. */
export function gptqStartOfBlock(
  session: Session,
  sequentialPass: string,
  projections: readonly Projection[],
  nearest: readonly QuantizerInput[],
  settings: Pick<Settings, "ranges">,
): Promise<GptqStart> {
  return session.nested(async (ofBlock) => {
    const hessians = await hessiansOfNextBlock(
      ofBlock,
      sequentialPass,
      projections.map(({ linear }) => linear),
    );
    const start: GptqStart = { quantized: [], fallbacks: [] };
    for (const [at, { linear, grid, matrix }] of projections.entries()) {
      const rangesFor = (importance: Tensor): Promise<Ranges> | Ranges =>
        grid.weighsInputs || settings.ranges === "fit"
          ? heldRanges(session, grid.ranges(matrix, undefined, importance))
          : nearest[at].ranges;
      await ofBlock.nested(async (inner) => {
        const { ranges, ...made } = await gptq(
          inner,
          { grid, W: matrix, rangesFor },
          hessians[at],
          Value.Create(GptqOptions),
        );
        const [held] = await session.keep([withinItsCode(grid.scaled(made.W, ranges), grid)]);
        start.quantized.push({
          scaled: held.cast("F32"),
          ranges,
          held: { scaled: held, base: defaultBase(grid.options.bits) },
        });
        start.fallbacks.push(...namedFallbacks(made.fallbacks, linear));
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
  return stage.session.nested(async (passSession) => {
    const sequentialPass = await openSequentialPass(
      passSession,
      model,
      passSession.batches(await stage.samples("calibration")),
    );
    const all: GptqStart = { quantized: [], fallbacks: [] };
    for (const [index, block] of blocks.entries()) {
      const own = inBlock(pairs, block);
      const { quantized, fallbacks } = await gptqStartOfBlock(
        stage.session,
        sequentialPass,
        own,
        own.map((one) => one.nearest),
        settings,
      );
      const overlays = [
        ...quantizedOverlays(own, quantized),
        ...activationOverlays([block], settings),
      ];
      await passSession.call("advance", { sequentialPass, overlays });
      all.quantized.push(...quantized);
      all.fallbacks.push(...fallbacks);
      progress.report((index + 1) / blocks.length);
    }
    return all;
  });
}
