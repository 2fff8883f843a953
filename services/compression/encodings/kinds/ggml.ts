/** llama.cpp's types as grids. Each field of a block is a part, with the very bytes of a GGUF file. */
import { Type } from "@sinclair/typebox";
import { InputError } from "../../errors";
import { product } from "../../numbers";
import type { Rows } from "../../tensor/chunks";
import type { TensorType } from "../../tensor/dtype";
import { Tensor } from "../../tensor/tensor";
import type { PartRows } from "../codec";
import type { PartTypes } from "../encoding";
import { asHalf, type BlockScales, fitScales, groupScales, storableScale } from "../ggml/fit";
import { TENSOR_TYPES } from "../ggml/generated/tables";
import {
  type Field,
  GGML_TYPES,
  type GgmlType,
  hasMins,
  integersOf,
  levelsOf,
} from "../ggml/types";
import { Grid, type GridKind, type GridOptions, type PackedChunk, type Ranges } from "../grid";

const Settings = Type.Object({});

function optionsOf(type: GgmlType): GridOptions {
  const groupSize = type.groups?.length ?? TENSOR_TYPES[type.name].length;
  return { bits: type.codes.bits, groupSize, symmetric: !hasMins(type) };
}

/** A type with mins has unsigned levels. Its codes are those less `shift`, so all codes are signed. */
class GgmlGrid extends Grid {
  readonly kind: string;
  readonly settings = {};
  readonly low: number;
  readonly high: number;
  override readonly spacing: number;
  override readonly weighsInputs = true;
  private readonly shift: number;
  private readonly blockLength: number;
  private readonly groupsPerBlock: number;
  /** The midpoints between levels that are not evenly spaced. */
  private readonly boundaries?: number[];

  constructor(
    private readonly type: GgmlType,
    shape: readonly number[],
  ) {
    super(optionsOf(type), shape, "F16");
    this.kind = type.name;
    this.blockLength = TENSOR_TYPES[type.name].length;
    if (this.width % this.blockLength !== 0) {
      throw new InputError(
        `${type.name} has blocks of ${this.blockLength} weights, which do not divide a row of ${this.width}. Use format: int.`,
      );
    }
    const levels = levelsOf(type);
    this.shift = hasMins(type) ? levels.length / 2 : 0;
    [this.low, this.high] = [levels[0] - this.shift, levels[levels.length - 1] - this.shift];
    this.spacing = Math.min(...levels.slice(1).map((level, at) => level - levels[at]));
    this.boundaries = type.levels?.slice(1).map((level, at) => (level + levels[at]) / 2);
    this.groupsPerBlock = this.blockLength / this.groupLength;
  }

  private get subScaleCount(): number {
    return this.groupsPerBlock * (hasMins(this.type) ? 2 : 1);
  }

  private typeOf(field: Field): TensorType {
    const { codes, groups } = this.type;
    const blocks = this.width / this.blockLength;
    if (field === "scales" || field === "mins")
      return { dtype: "F16", shape: this.shape.with(-1, blocks) };
    const bits =
      field === "codes"
        ? codes.bits * this.blockLength
        : (groups?.subScales.bits ?? 0) * this.subScaleCount;
    return { dtype: "U8", shape: this.shape.with(-1, (blocks * bits) / 8) };
  }

  get partTypes(): PartTypes {
    return Object.fromEntries(this.type.fields.map((field) => [field, this.typeOf(field)]));
  }

  override get scalesShape(): readonly number[] {
    return [...this.typeOf("scales").shape, 1];
  }

  chunk(count: number): GgmlGrid {
    return new GgmlGrid(this.type, this.shape.with(0, count));
  }

  private inBlocks(rows: Tensor): Tensor {
    return rows.unflatten(-1, [this.width / this.blockLength, -1]);
  }

  private rangesOf(stored: BlockScales): Ranges {
    const { scale, offset } = groupScales(stored);
    return { scale, zero: offset?.div(scale).neg().sub(this.shift) ?? 0, stored };
  }

  /** The scales are always those of least squares, so `power` is not used. */
  ranges(matrix: Tensor, _power?: number, importance?: Tensor): Ranges {
    const ofInputs = [...this.groupsShape.with(-2, 1), this.groupLength];
    const weighted = {
      values: this.grouped(matrix),
      importance: (importance ?? Tensor.zeros([product(ofInputs)]).add(1)).reshape(ofInputs),
    };
    const nearestLevels = (scaled: Tensor): Tensor =>
      this.nearest(scaled.sub(this.shift)).add(this.shift);
    return this.rangesOf(fitScales(this.type, weighted, this.groupsPerBlock, nearestLevels));
  }

  override rescaled(ranges: Ranges, factors: Tensor): Ranges {
    const { scales, mins, ...rest } = ranges.stored as BlockScales;
    return this.rangesOf({
      ...rest,
      scales: scales.mul(factors).through(storableScale),
      ...(mins && { mins: mins.mul(factors).through(asHalf) }),
    });
  }

  nearest(scaled: Tensor): Tensor {
    const { boundaries, type } = this;
    return boundaries
      ? scaled.bucketize(boundaries).lookUp(levelsOf(type))
      : this.clip(scaled.round());
  }

  /** This is llama.cpp's order of operations, so the values are exactly its own. */
  override dequantize(codes: Tensor, { stored }: Ranges): Tensor {
    const { scale, offset } = groupScales(stored as BlockScales);
    return this.ungrouped(
      codes
        .add(this.shift)
        .mul(scale)
        .add(offset ?? 0),
    );
  }

  pack(codes: Tensor): Tensor {
    const { boundaries, options } = this;
    const unsigned = boundaries ? codes.bucketize(boundaries) : codes.add(2 ** (options.bits - 1));
    return this.type.codes.pack(this.inBlocks(this.ungrouped(unsigned.cast("U8")))).flatten(-2);
  }

  unpack(packed: Tensor): Tensor {
    const { levels, codes } = this.type;
    const unsigned = this.grouped(
      codes.unpack(this.inBlocks(packed), this.blockLength).flatten(-2),
    );
    return levels ? unsigned.lookUp(levels) : unsigned.cast("F32").sub(2 ** (codes.bits - 1));
  }

  private fieldOf(field: Field, { packed, ranges }: PackedChunk): Tensor {
    if (field === "codes") return packed;
    const stored = ranges.stored as Required<BlockScales>;
    const packing = this.type.groups?.subScales;
    if (field !== "subScales" || !packing) return stored[field].flatten(-2);
    const integers = hasMins(this.type)
      ? Tensor.concatenate([stored.subScales, stored.subMins], -1)
      : stored.subScales.sub(integersOf(this.type, packing)[0]);
    return packing.pack(integers.cast("U8")).flatten(-2);
  }

  partsOfChunks(chunks: readonly PackedChunk[]): Record<string, Tensor> {
    return Object.fromEntries(
      this.type.fields.map((field) => [
        field,
        Tensor.concatenate(chunks.map((chunk) => this.fieldOf(field, chunk))),
      ]),
    );
  }

  protected storedRanges(stored: PartRows): (start: number, count: number) => Ranges {
    const { type, groupsPerBlock } = this;
    return (start, count) => {
      const read = (field: Field): Tensor => this.inBlocks(stored(field)(start, count));
      const own: BlockScales = { scales: read("scales").cast("F32") };
      if (hasMins(type)) own.mins = read("mins").cast("F32");
      if (!type.groups) return this.rangesOf(own);
      const { subScales: packing } = type.groups;
      const unsigned = packing.unpack(read("subScales"), this.subScaleCount).cast("F32");
      own.subScales = unsigned.narrow(-1, 0, groupsPerBlock).add(integersOf(type, packing)[0]);
      if (hasMins(type)) own.subMins = unsigned.narrow(-1, groupsPerBlock, groupsPerBlock);
      return this.rangesOf(own);
    };
  }

  override blocks(stored: PartRows): Rows {
    return (start, count) => {
      const fields = this.type.fields.map((field) => {
        const rows = stored(field)(start, count).cast(this.typeOf(field).dtype);
        return this.inBlocks(rows.reinterpret("U8"));
      });
      return Tensor.concatenate(fields, -1).flatten(-2);
    };
  }
}

function kindOf(type: GgmlType): GridKind<typeof Settings> {
  const fallback = GGML_TYPES.find(({ name }) => name === type.fallback);
  const grid = (shape: readonly number[]): Grid => new GgmlGrid(type, shape);
  return {
    name: type.name,
    settings: Settings,
    fixed: optionsOf(type),
    blockLength: TENSOR_TYPES[type.name].length,
    fallback: fallback && kindOf(fallback),
    codec: grid,
    grid,
  };
}

export const GGML_KINDS = GGML_TYPES.map(kindOf);
