/** What the methods that quantize a model's weights have in common. */
import { Type } from "@sinclair/typebox";
import type { Checkpoint } from "../../checkpoint/checkpoint";
import { matrixRows } from "../../checkpoint/matrices";
import { bytesOfEntry, type Content, tensorBytes } from "../../checkpoint/storage";
import { gridKindNamed, newGrid } from "../../encodings";
import type { Grid, GridOptions } from "../../encodings/grid";
import { InputError } from "../../errors";
import { type Block, layerName, type Linear } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { product, sum } from "../../numbers";
import { requireNoForms } from "../../stage/refusals";
import { counted } from "../../stage/wording";
import { chunkSpans } from "../../tensor/chunks";
import type { Session } from "../../tensor/session";
import { halfTypeOf, halved, measurePeaks, type Peaks } from "./half-precision";

export const gridOptions = {
  bits: Type.Integer({
    minimum: 2,
    maximum: 8,
    default: 4,
    description: "The weights' bit width.",
  }),
  groupSize: Type.Integer({
    minimum: 0,
    default: 32,
    description:
      "How many weights of a row share one scale. 0 gives each output channel one scale.",
  }),
};

export const DEFAULT_GRID: GridOptions = {
  bits: gridOptions.bits.default as number,
  groupSize: gridOptions.groupSize.default as number,
  symmetric: true,
};

/** Returns the options that a format fixes. A conflicting value that is not the default is refused. */
export function fixedByFormat(
  given: Partial<GridOptions> & { format?: string },
  path = "",
): Partial<GridOptions> {
  const fixed = given.format && gridKindNamed(given.format).fixed;
  if (!fixed) return {};
  const field = contradicted(given, fixed, DEFAULT_GRID);
  if (!field) return fixed;
  throw new InputError(
    `${given.format} always has ${field}: ${fixed[field]}. Leave this out, or use format: int.`,
    path + field,
  );
}

/** Finds an option that is set to neither its fixed value nor its default. */
export function contradicted<Fixed extends object>(
  given: Partial<Fixed>,
  fixed: Fixed,
  defaults: Fixed,
): (keyof Fixed & string) | undefined {
  const fields = Object.keys(defaults) as (keyof Fixed & string)[];
  return fields.find((field) => ![undefined, defaults[field], fixed[field]].includes(given[field]));
}

export interface QuantizedLinear {
  linear: Linear;
  grid: Grid;
}

export interface Quantization {
  /** The layout after quantizing. */
  layout: Layout;
  linears: QuantizedLinear[];
}

export function inBlock<One extends { linear: Linear }>(all: readonly One[], block: Block): One[] {
  return all.filter(({ linear }) => linear.weight.startsWith(`${block.module}.`));
}

/** Quantizes a weight by round to nearest (RTN). `power` is passed to `Grid.ranges`. */
export function quantizeByRtn(
  input: Checkpoint,
  { linear, grid }: QuantizedLinear,
  power?: number,
): Content {
  const rows = matrixRows(input, linear);
  const chunks = chunkSpans(grid.shape).map(({ start, count }) => {
    const [chunk, matrix] = [grid.chunk(count), rows(start, count)];
    return chunk.packedChunk(matrix, chunk.ranges(matrix, power));
  });
  return grid.partsOfChunks(chunks);
}

/** Plans these weights as quantized on their grids, and the others in 16 bits. */
export function onGrids(input: Layout, linears: QuantizedLinear[], peaks?: Peaks): Quantization {
  const layout = halved(input, peaks).with(
    linears.map(({ linear, grid }) => [linear.weight, grid.entry(linear.transposed)]),
  );
  if (linears.length > 0 && tensorBytes(layout) >= tensorBytes(input)) {
    throw new InputError(
      `Groups of ${linears[0].grid.groupLength} need so many scales that the model would not get smaller. ` +
        "Use larger groups, such as 32.",
      "groupSize",
    );
  }
  return { layout, linears };
}

/**
 * Refuses paired and factored weights, for the methods that need every projection's plain weights.
 */
export function requireOwnValues(input: Layout): void {
  const advice = "Use quantize, which quantizes it as it is stored, and then finetune.";
  requireNoForms(input, input.linears(), "quantized by this method", advice);
}

/** Gives every block projection the same kind of grid. */
export function planQuantization(
  input: Layout,
  options: GridOptions & { format?: string },
  peaks?: Peaks,
): Quantization {
  requireOwnValues(input);
  const linears = input.linears().map((linear) => ({
    linear,
    grid: newGrid(options, input.matrixShape(linear), {
      scaleType: halfTypeOf(linear.weight, peaks),
    }),
  }));
  return onGrids(input, linears, peaks);
}

/** Plans again with the weights at hand, using BF16 for the tensors that are too large for FP16. */
export async function prepareQuantization(
  session: Session,
  input: Checkpoint,
  options: GridOptions & { format?: string },
): Promise<Quantization> {
  return planQuantization(input.layout, options, await measurePeaks(session, input));
}

/** Tells users of the weights whose rows the blocks of the format they asked for do not divide. */
export function fallbackWarnings(
  linears: readonly (QuantizedLinear & { format: string })[],
): string[] {
  const fallen = linears.filter(({ grid, format }) => grid.kind !== format);
  if (fallen.length === 0) return [];
  const [{ linear, grid, format }] = fallen;
  return [
    `The blocks of ${format} do not divide the rows of ${counted(fallen.length, "weight")}, such as ` +
      `${layerName(linear)} (${grid.shape.at(-1)}). That one is stored as ${grid.kind}.`,
  ];
}

/** Gives the mean bits per weight of these projections, counting all that is stored for them. */
export function bitsPerWeight(layout: Layout, linears = layout.linears()): number {
  const entries = linears.map(({ weight }) => layout.entry(weight));
  return (8 * sum(entries.map(bytesOfEntry))) / sum(entries.map(({ shape }) => product(shape)));
}
