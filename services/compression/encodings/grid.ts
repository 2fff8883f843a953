/** The encodings that GPTQ and quantization-aware training work on: codes, and a scale for each group. */
import { type TObject } from "@sinclair/typebox";
import type { Rows } from "../tensor/chunks";
import type { Session } from "../tensor/session";
import type { Tensor } from "../tensor/tensor";
import { Codec, type EncodingKind, type HalfType, type PartRows } from "./codec";
import type { Parts } from "./encoding";

export interface GridOptions {
  bits: number;
  /** The inputs of one row that share a scale; 0 for the whole row. */
  groupSize: number;
  symmetric: boolean;
}

/**
 * Each group's scale and zero point: a weight is `scale * (code - zero)`. Both are out x groups x
 * 1.
 */
export interface Ranges {
  scale: Tensor;
  zero: Tensor | 0;
  /** If the grid computes the two from other values that it stores, these are those values. */
  stored?: Parts;
}

/** Computes the scales and zero points once, and keeps them in the sidecar. */
export async function heldRanges(
  session: Session,
  { scale, zero, stored }: Ranges,
): Promise<Ranges> {
  const all = { ...stored, scale, ...(zero && { zero }) };
  const { scale: heldScale, zero: heldZero = 0, ...rest } = await session.keepNamed(all);
  return { scale: heldScale, zero: heldZero, ...(stored && { stored: rest }) };
}

/** Some rows of a matrix, or some experts of an expert tensor, as they are stored. */
export interface PackedChunk {
  packed: Tensor;
  ranges: Ranges;
}

/** A packed chunk that was read back from a checkpoint. */
export interface StoredChunk extends PackedChunk {
  grid: Grid;
  /** The codes are signed, and split into groups. */
  codes: Tensor;
}

/** FP16's least positive value. A group of zeros would otherwise divide by zero. */
export const LEAST_SCALE = 2 ** -24;

/**
 * The levels that a matrix is quantized to. Each group of a row's inputs has its own scale, and
 * where the groups do not divide a row, its last group is short. A "scaled" value is
 * `weight / scale + zero`, which is rounded to a code.
 */
export abstract class Grid extends Codec {
  /** The least and the largest code. */
  abstract readonly low: number;
  abstract readonly high: number;
  /** The least gap between two codes. */
  readonly spacing: number = 1;
  /** Whether `ranges` should always be given `importance`, where that is known. */
  readonly weighsInputs: boolean = false;
  protected readonly width: number;
  readonly groupLength: number;
  /** The shape with one entry for each group. */
  readonly groupsShape: readonly number[];

  constructor(
    readonly options: GridOptions,
    shape: readonly number[],
    readonly scaleType: HalfType,
  ) {
    super(shape);
    this.width = shape[shape.length - 1];
    this.groupLength = Math.min(options.groupSize || this.width, this.width);
    this.groupsShape = [...shape.slice(0, -1), Math.ceil(this.width / this.groupLength)];
  }

  /** Returns the grid for `count` of the weight's rows or experts. */
  abstract chunk(count: number): Grid;

  /**
   * Ranges that reach each group's extremes or, given a power, that have the least sum of
   * |quantization error| ^ power. Given `importance`, a weight for each input of each matrix, a
   * grid of integers has the least weighted squared error instead.
   */
  abstract ranges(matrix: Tensor, power?: number, importance?: Tensor): Ranges;

  /** The nearest codes to scaled values. It may use only the ops that the loader allows. */
  abstract nearest(scaled: Tensor): Tensor;

  abstract pack(codes: Tensor): Tensor;

  abstract unpack(packed: Tensor): Tensor;

  /** What the checkpoint stores, from each of the chunks in turn. */
  abstract partsOfChunks(chunks: readonly PackedChunk[]): Record<string, Tensor>;

  /** Reads the ranges of some rows or experts from the stored parts. */
  protected abstract storedRanges(stored: PartRows): (start: number, count: number) => Ranges;

  protected get paddedWidth(): number {
    return Math.ceil(this.width / this.groupLength) * this.groupLength;
  }

  /** Splits rows into groups. A short group is padded with zeros, which every grid holds exactly. */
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

  /** The shape of the scales that training can change. */
  get scalesShape(): readonly number[] {
    return [...this.groupsShape, 1];
  }

  /** Multiplies the scales by `factors`. The result is storable, and passes gradients to them. */
  rescaled({ scale, zero }: Ranges, factors: Tensor): Ranges {
    return { scale: scale.mul(factors).through((value) => this.storable(value)), zero };
  }

  /** A matrix as scaled values, grouped and not yet rounded. */
  scaled(matrix: Tensor, { scale, zero }: Ranges): Tensor {
    return this.grouped(matrix).div(scale).add(zero);
  }

  clip(scaled: Tensor): Tensor {
    return scaled.clamp(this.low, this.high);
  }

  /** `nearest` with the straight-through estimator: rounding passes gradients, and clipping blocks them. */
  codes(scaled: Tensor): Tensor {
    return this.clip(scaled).through((value) => this.nearest(value));
  }

  /** The matrix that grouped codes stand for. */
  dequantize(codes: Tensor, { scale, zero }: Ranges): Tensor {
    return this.ungrouped(codes.sub(zero).mul(scale));
  }

  /** Fake quantization for training, with the gradients of `codes`. */
  fakeQuantize(scaled: Tensor, ranges: Ranges): Tensor {
    return this.dequantize(this.codes(scaled), ranges);
  }

  /** Fake-quantizes a matrix with round to nearest (RTN). */
  roundToNearest(matrix: Tensor, ranges: Ranges): Tensor {
    return this.dequantize(this.nearest(this.scaled(matrix, ranges)), ranges);
  }

  /** Quantizes a matrix with RTN, and packs the codes for storage. */
  packedChunk(matrix: Tensor, ranges: Ranges): PackedChunk {
    return { packed: this.pack(this.nearest(this.scaled(matrix, ranges))), ranges };
  }

  /** What the checkpoint stores for these codes. */
  parts(codes: Tensor, ranges: Ranges): Record<string, Tensor> {
    return this.partsOfChunks([{ packed: this.pack(codes), ranges }]);
  }

  /** Reads the codes and ranges of some rows or experts from the stored parts. */
  storedChunks(stored: PartRows): (start: number, count: number) => StoredChunk {
    const rangesAt = this.storedRanges(stored);
    return (start, count) => {
      const grid = this.chunk(count);
      const packed = stored("codes")(start, count);
      return { grid, packed, codes: grid.unpack(packed), ranges: rangesAt(start, count) };
    };
  }

  override rows(stored: PartRows): Rows {
    const chunkAt = this.storedChunks(stored);
    return (start, count) => {
      const { grid, codes, ranges } = chunkAt(start, count);
      return grid.dequantize(codes, ranges);
    };
  }

  matrix(parts: Parts): Tensor {
    return this.rows((part) => () => parts[part])(0, this.shape[0]);
  }
}

/** What a new grid must know of its weight's values. */
export interface Magnitude {
  scaleType: HalfType;
  /** The largest absolute weight in this projection and in those that runtimes fuse with it. */
  peak?: number;
}

export interface GridKind<Settings extends TObject = TObject> extends EncodingKind<Settings> {
  /** A format that fixes its bit width, group size and symmetry gives them here. */
  fixed?: GridOptions;
  /** A format that stores whole blocks holds only rows that are a multiple of this. */
  blockLength?: number;
  /** Other rows get this format, whose blocks are shorter. */
  fallback?: GridKind<Settings>;
  grid(shape: readonly number[], options: GridOptions, magnitude: Magnitude): Grid;
}
