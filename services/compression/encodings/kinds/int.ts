/** A uniform grid of integers, with or without zero points. Codes are signed here, and stored unsigned. */
import { Type, type Static } from "@sinclair/typebox";
import { product, range } from "../../numbers";
import type { Keeping } from "../../tensor/keeper";
import { bestScale, fakeQuantize, type PackedMatrix, packedMatvec } from "../../tensor/kernels";
import { Tensor } from "../../tensor/tensor";
import { Bits, Count, HalfType, type Multiplier, type PartRows } from "../codec";
import { packedBytes, type Parts, type PartTypes } from "../encoding";
import {
  Grid,
  type GridKind,
  type GridOptions,
  LEAST_SCALE,
  type PackedChunk,
  type Ranges,
} from "../grid";
import { fitLevels, fitZeroPoints } from "../least-squares";

const Settings = Type.Object({
  bits: Bits,
  groupSize: Count,
  symmetric: Type.Boolean(),
  scaleType: HalfType,
});

const SCALES_TRIED = 100;

export class IntGrid extends Grid {
  readonly kind = int.name;
  readonly low: number;
  readonly high: number;

  constructor(options: GridOptions, shape: readonly number[], scaleType: HalfType = "F16") {
    super(options, shape, scaleType);
    this.low = -(2 ** (options.bits - 1));
    this.high = 2 ** (options.bits - 1) - 1;
  }

  get settings(): Static<typeof Settings> {
    const { bits, symmetric } = this.options;
    return { bits, groupSize: this.groupLength, symmetric, scaleType: this.scaleType };
  }

  get partTypes(): PartTypes {
    const { bits, symmetric } = this.options;
    const zeroBytes = packedBytes(product(this.groupsShape), bits);
    return {
      codes: { dtype: "U8", shape: this.shape.with(-1, packedBytes(this.width, bits)) },
      scales: { dtype: this.scaleType, shape: this.groupsShape },
      ...(!symmetric && { zeros: { dtype: "U8", shape: [zeroBytes] } }),
    };
  }

  chunk(count: number): IntGrid {
    return new IntGrid(this.options, this.shape.with(0, count), this.scaleType);
  }

  /** A server casts the scales to the model's dtype, so they are exact in both 16-bit types. */
  override storable(scale: Tensor): Tensor {
    const size = super.storable(scale.abs().cast("BF16").cast("F32"));
    return Tensor.where(scale.less(0), size.neg(), size);
  }

  private minMaxRanges(groups: Tensor): Ranges {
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

  /** A symmetric grid's scales take either sign, which puts its extra level where it helps. */
  private fittedRanges(values: Tensor, importance: Tensor): Ranges {
    const padded = importance.padEnd(this.paddedWidth - this.width);
    const weighted = {
      values,
      importance: padded.reshape([...this.groupsShape.with(-2, 1), this.groupLength]),
    };
    const count = this.high - this.low + 1;
    if (this.options.symmetric) {
      const levels = range(count).map((level) => this.low + level);
      return { scale: this.storable(fitLevels(weighted, levels, false).scale), zero: 0 };
    }
    const { scale, zero } = fitZeroPoints(weighted, count);
    return { scale: this.storable(scale), zero: zero.add(this.low) };
  }

  ranges(matrix: Tensor, power?: number, importance?: Tensor): Ranges {
    const groups = this.grouped(matrix);
    if (importance) return this.fittedRanges(groups, importance);
    const { scale, zero } = this.minMaxRanges(groups);
    if (power === undefined) return { scale: this.storable(scale), zero };
    const low = Tensor.of(this.low).sub(zero);
    const high = Tensor.of(this.high).sub(zero);
    const best = bestScale(groups, { scale, low, high, power, tries: SCALES_TRIED });
    return { scale: this.storable(best), zero };
  }

  nearest(scaled: Tensor): Tensor {
    return this.clip(scaled.round());
  }

  /** A value that rounds to an end of the grid still gets its gradient. */
  override codes(scaled: Tensor): Tensor {
    return this.clip(scaled.through((value) => value.round()));
  }

  /** One kernel both quantizes and dequantizes. */
  override fakeQuantize(scaled: Tensor, { scale, zero }: Ranges): Tensor {
    const grid = { scale, zero: zero || Tensor.zeros([]), low: this.low, high: this.high };
    return this.ungrouped(fakeQuantize(scaled, grid));
  }

  pack(codes: Tensor): Tensor {
    return this.ungrouped(codes).sub(this.low).packBits(this.options.bits);
  }

  unpack(packed: Tensor): Tensor {
    const unsigned = packed.unpackBits(this.options.bits, this.width);
    return this.grouped(unsigned.cast("F32")).add(this.low);
  }

  partsOfChunks(chunks: readonly PackedChunk[]): Record<string, Tensor> {
    const scales = chunks.map(({ ranges }) => ranges.scale.flatten(-2));
    const zeros = chunks.flatMap(({ ranges }) => ranges.zero || []);
    const parts = {
      codes: Tensor.concatenate(chunks.map(({ packed }) => packed)),
      scales: Tensor.concatenate(scales),
    };
    if (zeros.length === 0) return parts;
    const unsigned = Tensor.concatenate(zeros).flatten().sub(this.low);
    return { ...parts, zeros: unsigned.packBits(this.options.bits) };
  }

  /** The zero points are packed as one row, so they are unpacked whole. */
  private unsignedZeros(packed: Tensor): Tensor {
    const { groupsShape } = this;
    return packed.unpackBits(this.options.bits, product(groupsShape)).reshape(groupsShape);
  }

  protected storedRanges(stored: PartRows): (start: number, count: number) => Ranges {
    const zeros = this.options.symmetric
      ? undefined
      : this.unsignedZeros(stored("zeros")(0, this.partTypes.zeros.shape[0]));
    return (start, count) => ({
      scale: stored("scales")(start, count).cast("F32").unsqueeze(-1),
      zero: zeros?.narrow(0, start, count).cast("F32").add(this.low).unsqueeze(-1) ?? 0,
    });
  }

  /** The stored parts, as the kernel that multiplies by them takes them. */
  packedMatrix(parts: Parts): PackedMatrix {
    const { bits, symmetric } = this.options;
    return {
      codes: parts.codes,
      scales: parts.scales.cast(this.scaleType),
      ...(!symmetric && { zeros: this.unsignedZeros(parts.zeros) }),
      bits,
      groupLength: this.groupLength,
    };
  }

  override async multiplier(keeper: Keeping, parts: Parts): Promise<Multiplier> {
    const matrix = this.packedMatrix(parts);
    const { scales, zeros } = matrix;
    const held = await keeper.keepNamed({ scales, ...(zeros && { zeros }) });
    return (inputs, choices) => packedMatvec(inputs, { ...matrix, ...held }, choices);
  }
}

export const int: GridKind<typeof Settings> = {
  name: "int",
  settings: Settings,
  codec: (shape, { scaleType, ...options }) => new IntGrid(options, shape, scaleType),
  grid: (shape, options, { scaleType }) => new IntGrid(options, shape, scaleType),
};
