/**
 * Chooses each tensor's type by estimated KL. The errors that are priced come from the stage's own
 * rounding, with even bits, because GPTQ mends far more of some tensors' error than of others'.
 */
import type { Peaks } from "../../algorithms/quantization/half-precision";
import { estimationIn } from "../../algorithms/sensitivity/fisher";
import type { Bars } from "../../charts";
import { bytesOfEntry } from "../../checkpoint/storage";
import type { Parts } from "../../encodings/encoding";
import { layerName } from "../../families/architecture";
import { sliceFrom } from "../../inference/score-in-slices";
import { product } from "../../numbers";
import { mapValues } from "../../records";
import type { Stage } from "../../stage/method";
import { within } from "../../stage/savepoints";
import { klOfChoices, klOfEachTensor } from "./choice-kl";
import type { Settings } from "./options";
import { quantizeWeights } from "./rounding";
import { gridFor, quantizationOf, type Target } from "./targets";
import type { TypeSpace } from "./type-space";

const CALIBRATION_TOKENS = 2 ** 13;
const ESTIMATE_TOKENS = 2 ** 12;

/** Gives the KL of each tensor's each choice. */
async function estimateCurves(
  stage: Stage,
  space: TypeSpace,
  settings: Settings,
  peaks: Peaks,
): Promise<number[][]> {
  const even = await space.even();
  const samples = await stage.samples("calibration");
  const quantization = quantizationOf(space.layout, even, peaks);
  const trial: Stage = {
    ...stage,
    samples: () => Promise.resolve(sliceFrom(samples, 0, CALIBRATION_TOKENS)),
    progress: stage.progress.part(0, 0.5),
    savepoints: within(stage.savepoints, "even types"),
    warn() {},
  };
  const { contents } = await quantizeWeights(trial, quantization, settings);

  const estimation = await estimationIn(stage, "types", {
    samples: samples.toReversed(),
    tokens: ESTIMATE_TOKENS,
    progress: stage.progress.part(0.5, 1, "measuring each tensor"),
  });
  const prices = await klOfEachTensor(estimation, quantization, async ({ linear, grid }) => {
    const made = contents.get(linear.weight) as Parts;
    const parts = mapValues(grid.partTypes, ({ dtype }, part) => made[part].cast(dtype));
    return grid.matrix(await stage.session.keepNamed(parts));
  });

  const curves: number[][] = [];
  for (const [at, { linear, scheme }] of even.entries()) {
    const priced = { scheme, kl: prices[at] };
    curves.push(await klOfChoices(estimation, stage.input, linear, priced, space.choices[at]));
  }
  return curves;
}

function typeChart({ layout }: TypeSpace, targets: readonly Target[]): Bars {
  const bitsOf = (target: Target): number => {
    const entry = gridFor(layout, target).entry();
    return (8 * bytesOfEntry(entry)) / product(entry.shape);
  };
  return {
    kind: "bars",
    id: "widths",
    title: "Bits per weight by tensor",
    x: "Tensor",
    y: "Bits",
    categories: targets.map(({ linear }) => layerName(linear)),
    bars: { Chosen: targets.map(bitsOf) },
  };
}

export function chooseTypes(
  outer: Stage,
  space: TypeSpace,
  settings: Settings,
  peaks: Peaks,
): Promise<{ targets: Target[]; details: Record<string, unknown> }> {
  return outer.session.nested(async (session) => {
    const stage = { ...outer, session };
    // Loaded in the outer session, the model serves the final quantization too.
    await outer.input.load(outer.session);
    const targets = await space.best(await estimateCurves(stage, space, settings, peaks));
    stage.progress.draw(typeChart(space, targets));
    const types = targets.map(({ linear, scheme }) => [layerName(linear), scheme.format] as const);
    return { targets, details: { search: { types: Object.fromEntries(types) } } };
  });
}
