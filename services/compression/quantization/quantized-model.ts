/** What the methods that put a model's block projections on uniform grids have in common. */
import { Type } from "@sinclair/typebox";
import { InputError } from "../errors";
import { mlpsOf, type Linear } from "../families/family";
import type { Checkpoint } from "../formats/checkpoint";
import type { Entry, Layout } from "../formats/layout";
import { storedBytes } from "../formats/storage";
import { product, sum } from "../numbers";
import { BYTES_PER_VALUE, bytesOf, isFloat } from "../tensor/dtype";
import type { Session } from "../tensor/session";
import { rowsOf, slabsOf, type Rows } from "../tensor/slabs";
import { Tensor } from "../tensor/tensor";
import { Grid, type GridOptions, type HalfType } from "./grid";

export const gridOptions = {
  bits: Type.Integer({ minimum: 2, maximum: 8, default: 4, description: "Bits for each weight." }),
  groupSize: Type.Integer({
    minimum: 0,
    default: 32,
    description: "Inputs of a row that share one scale. 0 gives each output channel one scale.",
  }),
};

/** Half of FP16's largest value, which leaves room for an asymmetric range and for training. */
const F16_SAFE_LIMIT = 32_000;

export interface QuantizedLinear {
  linear: Linear;
  grid: Grid;
}

export interface Quantization {
  /** The layout after quantizing. */
  layout: Layout;
  linears: QuantizedLinear[];
}

/** Turns a projection's stored weight into out x in, and back again. */
export function oriented(linear: Linear, weight: Tensor): Tensor {
  return linear.transposed ? weight.transpose() : weight;
}

/** A projection's weight as an out x in matrix in FP32. */
export function matrixOf(linear: Linear, weight: Tensor): Tensor {
  return oriented(linear, weight).cast("F32").contiguous();
}

/** The same, from a checkpoint's files and a slab at a time. */
export function matrixRows(input: Checkpoint, linear: Linear): Rows {
  if (linear.transposed && !linear.isStack)
    return rowsOf(matrixOf(linear, input.tensor(linear.weight)));
  const rows = input.rows(linear.weight);
  return (start, count) => matrixOf(linear, rows(start, count));
}

/** Every block projection gets a grid, and every other FP32 tensor but a routing bias goes to 16 bits. */
export function planQuantization(
  input: Layout,
  options: GridOptions,
  halfTypeOf: (name: string) => HalfType = () => "F16",
): Quantization {
  if (input.isEncoded) {
    throw new InputError(
      "The model is already quantized at this point, and rounding twice adds error. " +
        "Keep one quantizing stage, and start from unquantized weights.",
    );
  }
  const changes = new Map<string, Entry>();
  const exact = new Set(
    mlpsOf(input.architecture).map((mlp) => mlp.kind === "experts" && mlp.choiceBias),
  );
  for (const [name, { dtype, shape }] of input.entries) {
    if (isFloat(dtype) && BYTES_PER_VALUE[dtype] > 2 && !exact.has(name)) {
      changes.set(name, { dtype: halfTypeOf(name), shape });
    }
  }
  const linears = input.linears().map((linear) => {
    const grid = new Grid(options, input.matrixShape(linear), halfTypeOf(linear.weight));
    changes.set(linear.weight, grid.entry(linear.transposed));
    return { linear, grid };
  });

  const layout = input.with(changes);
  if (storedBytes(layout) >= storedBytes(input)) {
    throw new InputError(
      `Groups of ${options.groupSize} need so many scales that the model would not get smaller. ` +
        "Use larger groups, such as 32.",
      "groupSize",
    );
  }
  return { layout, linears };
}

/** The plan, with BF16 in place of FP16 for the tensors whose values are too large for it. */
export async function prepareQuantization(
  session: Session,
  input: Checkpoint,
  options: GridOptions,
): Promise<Quantization> {
  const names = [...input.layout.entries]
    .filter(([, { dtype, shape }]) => isFloat(dtype) && !shape.includes(0))
    .map(([name]) => name);
  const largest = await session.fetch(
    names.map((name) => {
      const slabs = slabsOf(input.layout.entry(name).shape, input.rows(name));
      return Tensor.stack(slabs.map((slab) => slab.abs().max())).max();
    }),
  );
  const tooLarge = new Set(names.filter((_, index) => largest[index].values[0] > F16_SAFE_LIMIT));
  return planQuantization(input.layout, options, (name) => (tooLarge.has(name) ? "BF16" : "F16"));
}

/** Over the quantized projections, with their scales and zero points. */
export function bitsPerWeight({ layout, linears }: Quantization): number {
  const entries = linears.map(({ linear }) => layout.entry(linear.weight));
  const parts = entries.flatMap(({ encoding }) => Object.values(encoding?.parts ?? {}));
  return (8 * sum(parts.map(bytesOf))) / sum(entries.map(({ shape }) => product(shape)));
}
