import type { Content } from "../../formats/storage";
import { Progress } from "../../progress";
import type { Quantization } from "../../quantization/quantized-model";
import { compressBlocks, type BlockWork } from "../../train/block-loop";
import { descend } from "../../train/train";
import type { Stage } from "../method";
import { adapt } from "./adapters";
import { chooseRanges } from "./choose-ranges";
import type { Settings } from "./options";
import { contentsOf, projectionsOf, roundedOverlays, type Rounded } from "./projection";

/** Each block chooses its own rule for ranges, and keeps its start if training did not help. */
export async function tuneByBlock(
  stage: Stage,
  { layout, linears }: Quantization,
  settings: Settings,
): Promise<{ contents: Map<string, Content>; details: Record<string, unknown> }> {
  async function compress(work: BlockWork) {
    const { session, model, block } = work;
    const projections = projectionsOf(
      model,
      linears.filter(({ linear }) => linear.weight.startsWith(`${block.module}.`)),
    );
    const errorOf = (rounded: readonly Rounded[]): Promise<number> =>
      work.errorOf(roundedOverlays(projections, rounded));
    async function errorsOf(variants: readonly Rounded[][]): Promise<number[]> {
      const errors: number[] = [];
      for (const variant of variants) errors.push(await errorOf(variant));
      return errors;
    }

    const start = await chooseRanges(session, projections, settings, errorsOf, new Progress());
    const before = await errorOf(start.rounded);
    let [rounded, after] = [start.rounded, before];
    if (settings.steps > 0) {
      const { tuned, descent } = await adapt(session, projections, rounded, settings, stage.seed);
      await descend(session, work.objective, { ...descent, model }, work.progress);
      const error = await errorOf(tuned);
      if (error < before) [rounded, after] = [tuned, error];
    }
    return {
      contents: contentsOf(projections, rounded),
      figures: { before, after, rangePower: start.power },
    };
  }

  const samples = await stage.samples("calibration");
  const { contents, figures } = await compressBlocks(stage, {
    layout,
    samples,
    batch: settings.batch,
    compress,
  });
  return { contents, details: { blocks: figures } };
}
