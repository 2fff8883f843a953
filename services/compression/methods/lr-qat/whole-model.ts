import type { NamedFallback } from "../../algorithms/quantization/gptq-fallbacks";
import type { Quantization } from "../../algorithms/quantization/quantized-model";
import { ModelTuning } from "../../algorithms/train/model-tuning";
import type { Content } from "../../checkpoint/storage";
import { product, sum } from "../../numbers";
import type { Stage } from "../../stage/method";
import type { Session } from "../../tensor/session";
import { activationOverlays } from "./activations";
import { adapt } from "./adapters";
import { chooseRanges } from "./choose-ranges";
import { gptqStartOfModel } from "./gptq-start";
import type { Settings } from "./options";
import {
  contentsOf,
  type Projection,
  projectionsOf,
  type QuantizerInput,
  quantizedOverlays,
} from "./projection";

async function shareOfCodesChanged(
  session: Session,
  projections: readonly Projection[],
  before: readonly QuantizerInput[],
  after: readonly QuantizerInput[],
): Promise<number> {
  const unchanged = await session.fetch(
    projections.map(({ grid }, at) =>
      grid.ungrouped(grid.codes(before[at].scaled).equal(grid.codes(after[at].scaled))).sum(),
    ),
  );
  const all = sum(projections.map(({ grid }) => product(grid.shape)));
  return 1 - sum(unchanged.map(({ values }) => values[0])) / all;
}

export async function tuneWholeModel(
  stage: Stage,
  { linears }: Quantization,
  settings: Settings,
): Promise<{
  contents: Map<string, Content>;
  details: Record<string, unknown>;
  fallbacks: NamedFallback[];
}> {
  const { session, progress } = stage;
  const starting = progress.part(0, settings.steps > 0 ? 0.1 : 1, "finding clipping ranges");
  const tuning = await ModelTuning.open(stage, settings);
  const projections = projectionsOf(tuning.model, linears);
  const hooks = activationOverlays(stage.input.layout.architecture.blocks, settings);
  const variantsOf = (candidates: readonly QuantizerInput[][]) =>
    candidates.map((quantized) => [...quantizedOverlays(projections, quantized), ...hooks]);

  const isGptq = settings.start === "gptq";
  const start = await chooseRanges(
    session,
    projections,
    settings,
    (candidates) => tuning.lossesOf(variantsOf(candidates), "calibration"),
    starting.part(0, isGptq ? 0.5 : 1),
  );
  const gptq = isGptq
    ? await gptqStartOfModel(
        stage,
        tuning.model,
        { projections, nearest: start.quantized },
        settings,
        starting.part(0.5, 1, "quantizing with GPTQ"),
      )
    : undefined;
  let { quantized } = gptq ?? start;
  let details: Record<string, unknown> = {};
  if (settings.steps > 0) {
    const { tuned, descent } = await adapt(session, projections, quantized, settings, {
      seed: stage.seed,
      hooks,
    });
    const trained = await tuning.train(descent, progress.part(0.1, 0.97, "training"));
    const [before, after] = await tuning.lossesOf(variantsOf([quantized, tuned]));
    const verdict = tuning.verdict(before, after);
    const codesChanged = verdict.isTrainingKept
      ? await shareOfCodesChanged(session, projections, quantized, tuned)
      : 0;
    details = { ...verdict, codesChanged, ...trained };
    if (verdict.isTrainingKept) quantized = tuned;
  }

  return {
    contents: contentsOf(projections, quantized),
    details: { rangePower: start.power, ...details },
    fallbacks: gptq?.fallbacks ?? [],
  };
}
