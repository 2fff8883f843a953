/**
 * Estimates the KL of each way to quantize each tensor. One backward pass prices each tensor's error
 * in one quantized model. Another choice's KL is that price times the ratio of the squared errors.
 */
import type { Quantization, QuantizedLinear } from "../../algorithms/quantization/quantized-model";
import { type Estimation, klOfChanges } from "../../algorithms/sensitivity/fisher";
import type { Checkpoint } from "../../checkpoint/checkpoint";
import { matrixRows, oriented } from "../../checkpoint/matrices";
import { newGrid } from "../../encodings";
import type { Grid, Ranges } from "../../encodings/grid";
import { type Linear, linearAt } from "../../families/architecture";
import { product, sum } from "../../numbers";
import { overlay } from "../../tensor/overlay";
import { Tensor } from "../../tensor/tensor";
import type { Scheme } from "./options";

/** A scheme's squared error is measured on this many of a tensor's weights. */
const WEIGHTS_SAMPLED = 2 ** 14;

/** The KL of each tensor's quantization error, with all else unquantized. */
export async function klOfEachTensor(
  estimation: Estimation,
  { layout, linears }: Quantization,
  dequantized: (one: QuantizedLinear) => Promise<Tensor> | Tensor,
): Promise<number[]> {
  const changes = [];
  for (const [at, one] of linears.entries()) {
    const { weight, module } = one.linear;
    const matrix = oriented(one.linear, await dequantized(one));
    // A tied embedding has a second site, in the LM head.
    for (const site of layout.sitesOf(weight)) {
      const overlays = [overlay.weight(site, matrix)];
      changes.push({ at, module: site === weight ? module : linearAt(site).module, overlays });
    }
  }
  const bySite = await klOfChanges(
    estimation,
    changes.map(({ module, overlays }) => ({ module, changes: [overlays] })),
  );
  const byTensor = linears.map((): number[] => []);
  for (const [site, { at }] of changes.entries()) byTensor[at].push(bySite[site][0]);
  return byTensor.map(sum);
}

export interface Rounding {
  scheme: Scheme;
  /** As `Grid.ranges` takes it. */
  power?: number;
  /** Whether the ranges are fitted by least squares. */
  fits?: boolean;
}

/** Without a Hessian, fitted ranges weigh every input alike. */
export function rangesWithoutData(
  grid: Grid,
  matrix: Tensor,
  { power, fits }: Omit<Rounding, "scheme">,
): Ranges {
  const inputs = [product(grid.shape.slice(0, -2)), grid.shape[grid.shape.length - 1]];
  return grid.ranges(matrix, power, fits ? Tensor.zeros(inputs).add(1) : undefined);
}

/** The KL of each of a tensor's choices, given that of one rounding. */
export async function klOfChoices(
  { session }: Estimation,
  input: Checkpoint,
  linear: Linear,
  priced: Rounding & { kl: number },
  choices: readonly Rounding[],
): Promise<number[]> {
  const shape = input.layout.matrixShape(linear);
  const [rows, width] = shape.slice(-2);
  const count = Math.min(rows, Math.ceil(WEIGHTS_SAMPLED / width));
  const read = matrixRows(input, linear);
  const sample = linear.isExpertTensor
    ? read(shape[0] >> 1, 1)
        .select(0, 0)
        .narrow(0, 0, count)
    : read((rows - count) >> 1, count);
  const squaredErrors = [priced, ...choices].map((rounding) => {
    const grid = newGrid(rounding.scheme, [count, width], { scaleType: "F16" });
    const ranges = rangesWithoutData(grid, sample, rounding);
    return grid.roundToNearest(sample, ranges).sub(sample).pow(2).sum();
  });
  const [ofPriced, ...errors] = await session.values(Tensor.stack(squaredErrors));
  return errors.map((error) => (ofPriced > 0 ? (priced.kl * error) / ofPriced : 0));
}
