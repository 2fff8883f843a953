/** NVFP4: E2M1 codes under E4M3 scales. A weight is `code * scale / globalScale`. */
import { Type } from "@sinclair/typebox";
import { Tensor } from "../../tensor/tensor";
import type { PartRows } from "../codec";
import { packedBytes, type PartTypes } from "../encoding";
import { E4M3_LARGEST, FloatGrid, fromE4m3, toE4m3 } from "../float-grid";
import type { GridKind, GridOptions, PackedChunk, Ranges } from "../grid";

const Settings = Type.Object({});
export const NVFP4_GROUP = 16;
const OPTIONS: GridOptions = { bits: 4, groupSize: NVFP4_GROUP, symmetric: true };

export const E2M1_LARGEST = 6;
const E4M3_LEAST = 2 ** -9;
/** A code's top bit is its sign. */
const SIGN = 8;

/** The levels are 0, 0.5, 1, 1.5, 2, 3, 4 and 6. */
export function nearestE2m1(values: Tensor): Tensor {
  const size = values.abs();
  const gap = Tensor.where(size.less(2), 0.5, Tensor.where(size.less(4), 1, 2));
  return values.div(gap).round().mul(gap).clamp(-E2M1_LARGEST, E2M1_LARGEST);
}

export class Nvfp4Grid extends FloatGrid {
  readonly kind = nvfp4.name;
  readonly settings = {};
  readonly high = E2M1_LARGEST;
  /** This scale is used only to quantize. Dequantization reads the stored one. */
  private readonly globalScale: Tensor;

  /** No weight is larger than `peak`. */
  constructor(
    shape: readonly number[],
    private readonly peak = 1,
  ) {
    super(OPTIONS, shape, "F16");
    this.globalScale = Tensor.of([(E4M3_LARGEST * E2M1_LARGEST) / Math.max(peak, 1e-20)]);
  }

  get partTypes(): PartTypes {
    return {
      codes: { dtype: "U8", shape: this.shape.with(-1, packedBytes(this.width, OPTIONS.bits)) },
      scales: { dtype: "U8", shape: this.groupsShape },
      globalScale: { dtype: "F32", shape: [1] },
    };
  }

  chunk(count: number): Nvfp4Grid {
    return new Nvfp4Grid(this.shape.with(0, count), this.peak);
  }

  private storedScale(scale: Tensor): Tensor {
    return toE4m3(scale.mul(this.globalScale).clamp(E4M3_LEAST, E4M3_LARGEST));
  }

  override storable(scale: Tensor): Tensor {
    return fromE4m3(this.storedScale(scale)).div(this.globalScale);
  }

  nearest(scaled: Tensor): Tensor {
    return nearestE2m1(scaled);
  }

  pack(codes: Tensor): Tensor {
    const values = this.ungrouped(codes);
    const size = values.abs();
    const level = Tensor.where(size.less(2), size.mul(2), size.add(2).clamp(null, 7));
    return Tensor.where(values.less(0), level.add(SIGN), level).packBits(OPTIONS.bits);
  }

  unpack(packed: Tensor): Tensor {
    const codes = packed.unpackBits(OPTIONS.bits, this.width).cast("F32");
    const isPositive = codes.less(SIGN);
    const level = Tensor.where(isPositive, codes, codes.sub(SIGN));
    const upper = Tensor.where(level.less(7), level.sub(2), E2M1_LARGEST);
    const size = Tensor.where(level.less(4), level.div(2), upper);
    return this.grouped(Tensor.where(isPositive, size, size.neg()));
  }

  partsOfChunks(chunks: readonly PackedChunk[]): Record<string, Tensor> {
    const scales = chunks.map(({ ranges }) => this.storedScale(ranges.scale.flatten(-2)));
    return {
      codes: Tensor.concatenate(chunks.map(({ packed }) => packed)),
      scales: Tensor.concatenate(scales),
      globalScale: this.globalScale,
    };
  }

  protected storedRanges(stored: PartRows): (start: number, count: number) => Ranges {
    const globalScale = stored("globalScale")(0, 1);
    return (start, count) => ({
      scale: fromE4m3(stored("scales")(start, count)).div(globalScale).unsqueeze(-1),
      zero: 0,
    });
  }
}

export const nvfp4: GridKind<typeof Settings> = {
  name: "nvfp4",
  settings: Settings,
  fixed: OPTIONS,
  codec: (shape) => new Nvfp4Grid(shape),
  grid: (shape, _options, { peak }) => new Nvfp4Grid(shape, peak),
};
