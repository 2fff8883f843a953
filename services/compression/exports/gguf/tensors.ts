/** Makes llama.cpp's tensors from a model's. */
import type { Checkpoint } from "../../checkpoint/checkpoint";
import type { Grid } from "../../encodings/grid";
import { orientedShape } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { product } from "../../numbers";
import { type Rows, rowsOf } from "../../tensor/chunks";
import { Tensor } from "../../tensor/tensor";
import type { Mapping } from "./architecture";
import { asBlocks, blockKindFor, FLOAT_KINDS, type TensorKind } from "./blocks";
import type { TensorInfo } from "./file";

export interface GgufTensor extends TensorInfo {
  kind: TensorKind;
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
  kind: TensorKind,
): Omit<GgufTensor, "rows"> {
  return {
    name,
    shape,
    kind,
    typeId: kind.typeId,
    bytes: (product(shape) * kind.bitsPerValue) / 8,
  };
}

export function constantTensor(name: string, values: number[]): GgufTensor {
  return {
    ...described(name, [values.length], FLOAT_KINDS.F32),
    rows: () => rowsOf(Tensor.of(values)),
  };
}

/** Returns a tensor's GGUF type, and its rows as out x in. */
function converted(
  layout: Layout,
  { from, isFloat32 }: Mapping,
): Pick<GgufTensor, "kind" | "rows" | "grid" | "isExpanded" | "isPadded"> {
  const { dtype, shape, encoding } = layout.entry(from);
  const grid = layout.gridOf(from);
  const blockKind = grid && blockKindFor(grid);
  if (blockKind) {
    const rows = (checkpoint: Checkpoint): Rows => {
      const chunkAt = grid.storedChunks(checkpoint.partRows(from));
      return (start, count) => asBlocks(blockKind, chunkAt(start, count));
    };
    return { kind: blockKind, rows, grid, isPadded: blockKind.bits > grid.options.bits };
  }

  const keepsType = (dtype === "F16" || dtype === "BF16") && shape.length > 1 && !isFloat32;
  const type = keepsType ? dtype : "F32";
  const rows = (checkpoint: Checkpoint): Rows => {
    const stored = checkpoint.rows(from);
    const oriented = layout.linearOf(from)?.transposed
      ? rowsOf(stored(0, shape[0]).transpose())
      : stored;
    return (start, count) => oriented(start, count).cast(type);
  };
  return { kind: FLOAT_KINDS[type], rows, grid, isExpanded: Boolean(encoding) };
}

export function mappedTensor(layout: Layout, mapping: Mapping): GgufTensor {
  const { name, from, half, ropeHeads } = mapping;
  const whole = orientedShape(layout.entry(from).shape, layout.linearOf(from)?.transposed);
  const shape = half === undefined ? whole : whole.with(1, whole[1] / 2);
  const { kind, rows: convertedRows, ...marks } = converted(layout, mapping);

  function rows(checkpoint: Checkpoint): Rows {
    const given = convertedRows(checkpoint);
    if (half !== undefined)
      return (start, count) => given(start, count).narrow(1, half * shape[1], shape[1]);
    if (!ropeHeads) return given;
    const halves = given(0, shape[0]).reshape([ropeHeads, 2, shape[0] / ropeHeads / 2, -1]);
    return rowsOf(halves.transpose(1, 2).flatten(0, 2));
  }
  return { ...described(name, shape, kind), ...marks, rows };
}
