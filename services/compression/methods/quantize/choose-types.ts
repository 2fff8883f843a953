/**
 * Chooses each tensor's type by estimated KL. The model is first quantized with even bits, by the
 * stage's own rounding, because GPTQ mends far more of some tensors' error than of others'. One
 * backward pass on other samples prices each tensor's error. Another type's KL is that price times
 * the ratio of the two types' squared errors.
 */
import type { Peaks } from "../../algorithms/quantization/half-precision";
import { estimationIn, type ModuleChanges } from "../../algorithms/sensitivity/fisher";
import type { Bars } from "../../charts";
import { matrixRows } from "../../checkpoint/matrices";
import { bytesOfEntry } from "../../checkpoint/storage";
import { newGrid } from "../../encodings";
import type { Parts } from "../../encodings/encoding";
import { layerName } from "../../families/architecture";
import { sliceFrom } from "../../inference/score-in-slices";
import { product } from "../../numbers";
import { mapValues } from "../../records";
import type { Stage } from "../../stage/method";
import { within } from "../../stage/savepoints";
import { overlay } from "../../tensor/overlay";
import { Tensor } from "../../tensor/tensor";
import type { Settings } from "./options";
import { quantizeWeights } from "./rounding";
import { gridFor, quantizationOf, type Target } from "./targets";
import type { TypeSpace } from "./type-space";
import { klOfUnits } from "./unit-kl";

const CALIBRATION_TOKENS = 2 ** 13;
const ESTIMATE_TOKENS = 2 ** 12;
/** A type's squared error is measured on this many of a tensor's weights. */
const WEIGHTS_SAMPLED = 2 ** 14;

/** Gives the KL of each target's quantization error, with all else unquantized. */
async function klOfEach(
  stage: Stage,
  space: TypeSpace,
  targets: readonly Target[],
  settings: Settings,
  peaks: Peaks,
): Promise<number[]> {
  const samples = await stage.samples("calibration");
  const quantization = quantizationOf(space.layout, targets, peaks);
  const trial: Stage = {
    ...stage,
    samples: () => Promise.resolve(sliceFrom(samples, 0, CALIBRATION_TOKENS)),
    progress: stage.progress.part(0, 0.5),
    savepoints: within(stage.savepoints, "even types"),
    warn() {},
  };
  const { contents } = await quantizeWeights(trial, quantization, settings);

  const units: ModuleChanges[] = [];
  for (const { linear, grid } of quantization.linears) {
    const made = contents.get(linear.weight) as Parts;
    const parts = await stage.session.keepNamed(
      mapValues(grid.partTypes, ({ dtype }, part) => made[part].cast(dtype)),
    );
    const decoded = linear.transposed ? grid.matrix(parts).transpose() : grid.matrix(parts);
    const sites = space.layout.sitesOf(linear.weight);
    units.push({
      module: linear.module,
      changes: [sites.map((site) => overlay.weight(site, decoded))],
    });
  }
  const estimation = await estimationIn(stage, "types", {
    samples: samples.toReversed(),
    tokens: ESTIMATE_TOKENS,
    progress: stage.progress.part(0.5, 1, "measuring each tensor"),
  });
  return (await klOfUnits(space.layout, estimation, units)).map(([kl]) => kl);
}

/** Each choice's squared error under RTN, on rows from the middle of the tensor. */
function squaredErrors({ input }: Stage, choices: readonly Target[]): Tensor {
  const [{ linear }] = choices;
  const shape = input.layout.matrixShape(linear);
  const [rows, width] = shape.slice(-2);
  const count = Math.min(rows, Math.ceil(WEIGHTS_SAMPLED / width));
  const read = matrixRows(input, linear);
  const sample = linear.isExpertTensor
    ? read(shape[0] >> 1, 1)
        .select(0, 0)
        .narrow(0, 0, count)
    : read((rows - count) >> 1, count);
  const errors = choices.map(({ scheme }) => {
    const grid = newGrid(scheme, [count, width], { scaleType: "F16" });
    return grid.roundToNearest(sample, grid.ranges(sample)).sub(sample).pow(2).sum();
  });
  return Tensor.stack(errors);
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
    const even = await space.even();
    const prices = await klOfEach(stage, space, even, settings, peaks);
    const curves: number[][] = [];
    for (const [at, choices] of space.choices.entries()) {
      const errors = await session.values(squaredErrors(stage, choices));
      const priced = errors[choices.indexOf(even[at])];
      curves.push(errors.map((error) => (priced > 0 ? (prices[at] * error) / priced : 0)));
    }
    const targets = await space.cheapest(curves);
    stage.progress.draw(typeChart(space, targets));
    const types = targets.map(({ linear, scheme }) => [layerName(linear), scheme.format] as const);
    return { targets, details: { search: { types: Object.fromEntries(types) } } };
  });
}
