import { isDeepStrictEqual } from "node:util";
import { orientedShape } from "../families/family";
import type { Entry } from "../formats/layout";
import { product } from "../numbers";
import type { TensorType } from "../tensor/dtype";
import { bestScale, rounding, type PackedMatrix } from "../tensor/kernels";
import { trace } from "../tensor/program";
import { Tensor } from "../tensor/tensor";

export interface GridOptions {
  bits: number;
  /** Inputs of one row that share a scale; 0 for the whole row. */
  groupSize: number;
  symmetric: boolean;
}

/** Where each group's grid lies: a weight is `scale * (code - zero)`. Both are out x groups x 1. */
export interface Ranges {
  scale: Tensor;
  zero: Tensor | 0;
}

export type HalfType = "F16" | "BF16";

/** FP16's least positive value. A group of zeros would otherwise divide by zero. */
const LEAST_SCALE = 2 ** -24;
const SCALES_TRIED = 100;

/**
 * The uniform integer grid of one out x in matrix, or of a stack of them. Codes are signed here and
 * offset to unsigned in storage. Where the groups do not divide a row, its last group is short.
 */
export class Grid {
  readonly low: number;
  readonly high: number;
  private readonly width: number;
  readonly groupLength: number;
  /** The shape with one entry for each group. */
  readonly groupsShape: readonly number[];

  constructor(
    readonly options: GridOptions,
    readonly shape: readonly number[],
    readonly scaleType: HalfType = "F16",
  ) {
    this.low = -(2 ** (options.bits - 1));
    this.high = 2 ** (options.bits - 1) - 1;
    this.width = shape[shape.length - 1];
    this.groupLength = Math.min(options.groupSize || this.width, this.width);
    this.groupsShape = [...shape.slice(0, -1), Math.ceil(this.width / this.groupLength)];
  }

  /** The grid whose `entry` this is, if there is one. */
  static of(entry: Entry, transposed = false): Grid | undefined {
    const { parts, decoder } = entry.encoding ?? {};
    const operandOf = (op: string): unknown =>
      decoder?.nodes.find((node) => node.op === op)?.operands[1];
    const [bits, grouped] = [operandOf("unpackBits"), operandOf("reshape")];
    const groupSize: unknown = Array.isArray(grouped) ? grouped.at(-1) : undefined;
    const scaleType = parts?.scales?.dtype;
    if (typeof bits !== "number" || typeof groupSize !== "number") return undefined;
    if (scaleType !== "F16" && scaleType !== "BF16") return undefined;

    const shape = orientedShape(entry.shape, transposed);
    const grid = new Grid({ bits, groupSize, symmetric: !parts?.zeros }, shape, scaleType);
    return isDeepStrictEqual(grid.entry(transposed).encoding, entry.encoding) ? grid : undefined;
  }

  /** The grid of so many of its rows, or of its stack's matrices. */
  slab(count: number): Grid {
    return new Grid(this.options, this.shape.with(0, count), this.scaleType);
  }

  private get paddedWidth(): number {
    return Math.ceil(this.width / this.groupLength) * this.groupLength;
  }

  /** Splits rows into groups. A short one is padded with zeros, which every grid holds exactly. */
  grouped(matrix: Tensor): Tensor {
    const padded = matrix.padEnd(this.paddedWidth - this.width);
    return padded.reshape([...this.groupsShape, this.groupLength]);
  }

  ungrouped(groups: Tensor): Tensor {
    const rows = groups.flatten(-2);
    return this.paddedWidth === this.width ? rows : rows.narrow(-1, 0, this.width);
  }

  /** The nearest scale that the checkpoint can store. */
  storable(scale: Tensor): Tensor {
    return scale.clamp(LEAST_SCALE, null).cast(this.scaleType).cast("F32");
  }

  private widestRanges(groups: Tensor): Ranges {
    if (this.options.symmetric) {
      const scale = groups.abs().max(-1).unsqueeze(-1).div(this.high);
      return { scale: scale.clamp(LEAST_SCALE, null), zero: 0 };
    }
    const least = groups.min(-1).unsqueeze(-1).clamp(null, 0);
    const most = groups.max(-1).unsqueeze(-1).clamp(0, null);
    const span = most.sub(least);
    const scale = span.div(this.high - this.low).clamp(LEAST_SCALE, null);
    return { scale, zero: least.neg().div(scale).round().add(this.low) };
  }

  /**
   * Ranges that reach each group's extremes or, given a power, that are narrowed to the least sum
   * of |rounding error| ^ power.
   */
  ranges(matrix: Tensor, power?: number): Ranges {
    const groups = this.grouped(matrix);
    const { scale, zero } = this.widestRanges(groups);
    if (power === undefined) return { scale: this.storable(scale), zero };
    const low = Tensor.of(this.low).sub(zero);
    const high = Tensor.of(this.high).sub(zero);
    const best = bestScale(groups, { scale, low, high, power, tries: SCALES_TRIED });
    return { scale: this.storable(best), zero };
  }

  /** A matrix in grid steps, grouped and not yet rounded. */
  inSteps(matrix: Tensor, { scale, zero }: Ranges): Tensor {
    return this.grouped(matrix).div(scale).add(zero);
  }

  clip(steps: Tensor): Tensor {
    return steps.clamp(this.low, this.high);
  }

  /** Rounding passes gradients unchanged; clipping blocks them. */
  codes(steps: Tensor): Tensor {
    return this.clip(steps.through((value) => value.round()));
  }

  /** The matrix that grouped codes stand for. */
  restore(codes: Tensor, { scale, zero }: Ranges): Tensor {
    return this.ungrouped(codes.sub(zero).mul(scale));
  }

  /** `restore(codes(steps))`, with the same gradients, in one kernel. */
  rounded(steps: Tensor, { scale, zero }: Ranges): Tensor {
    const grid = { scale, zero: zero || Tensor.zeros([]), low: this.low, high: this.high };
    return this.ungrouped(rounding(steps, grid));
  }

  pack(codes: Tensor): Tensor {
    return this.ungrouped(codes).sub(this.low).packBits(this.options.bits);
  }

  unpack(packed: Tensor): Tensor {
    const unsigned = packed.unpackBits(this.options.bits, this.width);
    return this.grouped(unsigned.cast("F32")).add(this.low);
  }

  /** What the checkpoint stores for these codes. */
  parts(codes: Tensor, ranges: Ranges): Record<string, Tensor> {
    return this.partsOfSlabs([{ packed: this.pack(codes), ranges }]);
  }

  /** The same, for the packed codes of each of its slabs in turn. */
  partsOfSlabs(slabs: readonly { packed: Tensor; ranges: Ranges }[]): Record<string, Tensor> {
    const scales = slabs.map(({ ranges }) => ranges.scale.flatten(-2));
    const zeros = slabs.flatMap(({ ranges }) => ranges.zero || []);
    const parts = {
      codes: Tensor.concatenate(slabs.map(({ packed }) => packed)),
      scales: Tensor.concatenate(scales),
    };
    if (zeros.length === 0) return parts;
    const unsigned = Tensor.concatenate(zeros).flatten().sub(this.low);
    return { ...parts, zeros: unsigned.packBits(this.options.bits) };
  }

  /** The stored parts, as the kernel that multiplies by them takes them. */
  packedMatrix(part: (name: string) => Tensor): PackedMatrix {
    const { bits, symmetric } = this.options;
    const { groupLength, groupsShape } = this;
    const matrix = {
      codes: part("codes"),
      scales: part("scales").cast(this.scaleType),
      bits,
      groupLength,
    };
    if (symmetric) return matrix;
    return {
      ...matrix,
      zeros: part("zeros").unpackBits(bits, product(groupsShape)).reshape(groupsShape),
    };
  }

  /** How the checkpoint describes them. `transposed` is for a model that wants in x out. */
  entry(transposed = false): Entry {
    const { bits, symmetric } = this.options;
    const groupCount = product(this.groupsShape);
    const packedBytes = (count: number): number => Math.ceil((count * bits) / 8);
    const parts: Record<string, TensorType> = {
      codes: { dtype: "U8", shape: [...this.shape.slice(0, -1), packedBytes(this.width)] },
      scales: { dtype: this.scaleType, shape: this.groupsShape },
    };
    const ranges: Ranges = { scale: Tensor.input("scales").cast("F32").unsqueeze(-1), zero: 0 };
    if (!symmetric) {
      parts.zeros = { dtype: "U8", shape: [packedBytes(groupCount)] };
      const unsigned = Tensor.input("zeros").unpackBits(bits, groupCount).cast("F32");
      ranges.zero = unsigned.add(this.low).reshape([...this.groupsShape, 1]);
    }

    const matrix = this.restore(this.unpack(Tensor.input("codes")), ranges);
    const decoder = trace([transposed ? matrix.transpose() : matrix]);
    return {
      dtype: "F32",
      shape: orientedShape(this.shape, transposed),
      encoding: { parts, decoder, parameters: product(this.shape) },
    };
  }
}
