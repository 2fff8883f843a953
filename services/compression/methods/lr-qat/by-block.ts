import type { NamedFallback } from "../../algorithms/quantization/gptq-fallbacks";
import { inBlock, type Quantization } from "../../algorithms/quantization/quantized-model";
import { type BlockWork, compressBlocks } from "../../algorithms/train/block-loop";
import { descend } from "../../algorithms/train/train";
import type { Content } from "../../checkpoint/storage";
import { Progress } from "../../progress";
import type { Stage } from "../../stage/method";
import { activationOverlays } from "./activations";
import { adapt } from "./adapters";
import { chooseRanges } from "./choose-ranges";
import { gptqStartOfBlock } from "./gptq-start";
import type { Settings } from "./options";
import { contentsOf, projectionsOf, type QuantizerInput, quantizedOverlays } from "./projection";

/** Each block chooses its own range estimator, and keeps its start if training did not help. */
export async function tuneByBlock(
  stage: Stage,
  { layout, linears }: Quantization,
  settings: Settings,
): Promise<{
  contents: Map<string, Content>;
  details: Record<string, unknown>;
  fallbacks: NamedFallback[];
}> {
  async function compress(work: BlockWork) {
    const { session, model, block } = work;
    const projections = projectionsOf(model, inBlock(linears, block));
    const hooks = activationOverlays([block], settings);
    const errorOf = (quantized: readonly QuantizerInput[]): Promise<number> =>
      work.errorOf([...quantizedOverlays(projections, quantized), ...hooks]);
    async function errorsOf(candidates: readonly QuantizerInput[][]): Promise<number[]> {
      const errors: number[] = [];
      for (const candidate of candidates) errors.push(await errorOf(candidate));
      return errors;
    }

    const start = await chooseRanges(session, projections, settings, errorsOf, new Progress());
    const gptq =
      settings.start === "gptq"
        ? await gptqStartOfBlock(
            session,
            work.sequentialPass,
            projections,
            start.quantized,
            settings,
          )
        : undefined;
    let { quantized } = gptq ?? start;
    const before = await errorOf(quantized);
    let after = before;
    if (settings.steps > 0) {
      const { tuned, descent } = await adapt(session, projections, quantized, settings, {
        seed: stage.seed,
        hooks,
      });
      await descend(session, work.objective, { ...descent, model }, work.progress);
      const error = await errorOf(tuned);
      if (error < before) [quantized, after] = [tuned, error];
    }
    return {
      contents: contentsOf(projections, quantized),
      figures: { before, after, rangePower: start.power, fallbacks: gptq?.fallbacks },
    };
  }

  const samples = await stage.samples("calibration");
  const { contents, figures } = await compressBlocks(stage, {
    layout,
    samples,
    batch: settings.batch,
    compress,
    overlaysOf: (block) => activationOverlays([block], settings),
  });
  const fallbacks = figures.flatMap((one) => one.fallbacks ?? []);
  const blocks = figures.map(({ before, after, rangePower }) => ({ before, after, rangePower }));
  return { contents, details: { blocks }, fallbacks };
}
