/** Makes llama.cpp's tensors from a model's. */
import type { Checkpoint } from "../../checkpoint/checkpoint";
import { TENSOR_TYPES } from "../../encodings/ggml/generated/tables";
import type { Grid } from "../../encodings/grid";
import { orientedShape } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { product } from "../../numbers";
import { type Rows, rowsOf } from "../../tensor/chunks";
import { Tensor } from "../../tensor/tensor";
import type { Mapping } from "./architecture";
import type { TensorInfo } from "./file";
import { asBlocks, typeForIntegers } from "./integer-blocks";

export type TypeName = keyof typeof TENSOR_TYPES;

export interface GgufTensor extends TensorInfo {
  type: TypeName;
  /** True if the weight is written in FP32 because no GGUF block type holds its grid. */
  isExpanded?: boolean;
  /** The weight's grid, if it is quantized and nothing else. */
  grid?: Grid;
  /** True if the GGUF block type has more bits than the weight's grid. */
  isPadded?: boolean;
  rows(checkpoint: Checkpoint): Rows;
}

function described(
  name: string,
  shape: readonly number[],
  type: TypeName,
): Omit<GgufTensor, "rows"> {
  const { id: typeId, length, bytes } = TENSOR_TYPES[type];
  return { name, shape, type, typeId, bytes: (product(shape) / length) * bytes };
}

export function constantTensor(name: string, values: number[]): GgufTensor {
  return { ...described(name, [values.length], "f32"), rows: () => rowsOf(Tensor.of(values)) };
}

/** A tensor's GGUF type, and its rows as out x in. */
type Converted = Pick<GgufTensor, "type" | "rows" | "grid" | "isExpanded" | "isPadded">;

function inBlocks(grid: Grid, from: string): Converted | undefined {
  const blocks = grid.blocks?.bind(grid);
  if (blocks)
    return {
      type: grid.kind as TypeName,
      rows: (checkpoint) => blocks(checkpoint.partRows(from)),
      grid,
    };
  const type = typeForIntegers(grid);
  if (!type) return undefined;
  const rows = (checkpoint: Checkpoint): Rows => {
    const chunkAt = grid.storedChunks(checkpoint.partRows(from));
    return (start, count) => asBlocks(type, chunkAt(start, count));
  };
  return { type: type.name, rows, grid, isPadded: type.codes.bits > grid.options.bits };
}

function inFloats(layout: Layout, { from, isFloat32, change }: Mapping): Converted {
  const { dtype, shape, encoding } = layout.entry(from);
  const keepsType = (dtype === "F16" || dtype === "BF16") && shape.length > 1 && !isFloat32;
  const written = keepsType ? dtype : "F32";
  const rows = (checkpoint: Checkpoint): Rows => {
    const stored = checkpoint.rows(from);
    const oriented = layout.linearOf(from)?.transposed
      ? rowsOf(stored(0, shape[0]).transpose())
      : stored;
    return (start, count) => {
      const values = oriented(start, count).cast(written);
      return change ? change(values) : values;
    };
  };
  const type = written.toLowerCase() as TypeName;
  return { type, rows, grid: layout.gridOf(from), isExpanded: Boolean(encoding) && !isFloat32 };
}

export function mappedTensor(layout: Layout, mapping: Mapping): GgufTensor {
  const { name, from, half, ropeHeads, isFloat32, isVector } = mapping;
  const whole = orientedShape(layout.entry(from).shape, layout.linearOf(from)?.transposed);
  const shape = half === undefined ? whole.slice(isVector ? 1 : 0) : whole.with(1, whole[1] / 2);
  const grid = isFloat32 ? undefined : layout.gridOf(from);
  const {
    type,
    rows: convertedRows,
    ...marks
  } = (grid && inBlocks(grid, from)) ?? inFloats(layout, mapping);

  function rows(checkpoint: Checkpoint): Rows {
    const given = convertedRows(checkpoint);
    if (half !== undefined)
      return (start, count) => given(start, count).narrow(1, half * shape[1], shape[1]);
    if (isVector) return rowsOf(given(0, 1).flatten(0));
    if (!ropeHeads) return given;
    const halves = given(0, shape[0]).reshape([ropeHeads, 2, shape[0] / ropeHeads / 2, -1]);
    return rowsOf(halves.transpose(1, 2).flatten(0, 2));
  }
  return { ...described(name, shape, type), ...marks, rows };
}
