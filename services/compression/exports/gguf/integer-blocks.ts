/** Writes `format: int` grids as llama.cpp's blocks of 32 weights: an FP16 scale, and then signed codes. */
import { GGML_TYPES, type GgmlType } from "../../encodings/ggml/types";
import type { Grid, StoredChunk } from "../../encodings/grid";
import { product } from "../../numbers";
import { Tensor } from "../../tensor/tensor";

const BLOCK = 32;
const SIGNED_TYPES = GGML_TYPES.filter(({ name }) => ["q4_0", "q5_0", "q8_0"].includes(name));

/** Picks the smallest type that holds a grid exactly. Subtracting a zero point costs one more bit. */
export function typeForIntegers({
  kind,
  options,
  shape,
  groupLength,
  scaleType,
}: Grid): GgmlType | undefined {
  const fits =
    kind === "int" &&
    shape[shape.length - 1] % BLOCK === 0 &&
    groupLength % BLOCK === 0 &&
    scaleType === "F16";
  const bits = options.bits + Number(!options.symmetric);
  return fits ? SIGNED_TYPES.find(({ codes }) => codes.bits >= bits) : undefined;
}

/** A row of bytes for each of the chunk's rows. */
export function asBlocks(
  { codes: packing }: GgmlType,
  { grid, codes, ranges }: StoredChunk,
): Tensor {
  const rows = grid.shape.slice(0, -1);
  const blocks = product(grid.shape.slice(-1)) / BLOCK;
  const signed = grid.ungrouped(codes.sub(ranges.zero)).reshape([...rows, blocks, BLOCK]);
  const packed = packing.pack(signed.add(2 ** (packing.bits - 1)).cast("U8"));
  const scales = ranges.scale.repeatEach(grid.groupLength / BLOCK, -2).narrow(-2, 0, blocks);
  return Tensor.concatenate([scales.cast("F16").reinterpret("U8"), packed], -1).flatten(-2);
}
