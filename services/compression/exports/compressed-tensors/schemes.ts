/** How compressed-tensors describes each of Espalier's grids, and the tensors that it keeps for one. */
import type { Checkpoint } from "../../checkpoint/checkpoint";
import { packedBytes } from "../../encodings/encoding";
import type { Grid, StoredChunk } from "../../encodings/grid";
import { embeddingsOf, type Linear } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import type { TensorType } from "../../tensor/dtype";
import { Tensor } from "../../tensor/tensor";
import { INPUT_SCHEMES, type InputScheme } from "./inputs";

const WORD_BYTES = 4;

/** One matrix: a projection, or some rows of one expert's. */
export interface Matrix {
  rows: number;
  piece?: { expert: number; start: number };
}

export interface MatrixTensor {
  /** The suffix follows the weight's name. */
  suffix: string;
  type: TensorType;
  value(checkpoint: Checkpoint): Tensor;
}

export interface Scheme {
  linear: Linear;
  grid: Grid;
  /** `format` and `weights` are written as they are into a group of the config. */
  format: string;
  weights: { num_bits: number; symmetric: boolean; group_size?: number; [field: string]: unknown };
  /** How the projection's inputs are quantized, if they are. */
  inputs?: InputScheme;
  tensorsOf(matrix: Matrix): MatrixTensor[];
}

/** Weights with equal keys share a group of the config. An unquantized one has the empty key. */
export function keyOf(scheme?: Scheme): string {
  return scheme ? JSON.stringify([scheme.weights, scheme.inputs?.format]) : "";
}

/** A matrix's share of something that has a row for each of the weight's. */
function shareOf({ rows, piece }: Matrix, read: (start: number, count: number) => Tensor): Tensor {
  return piece ? read(piece.expert, 1).select(0, 0).narrow(0, piece.start, rows) : read(0, rows);
}

/** Both formats fill a row from its lowest bit, so words are the same bytes, with a row padded. */
function integerTensors({ weight }: Linear, grid: Grid, matrix: Matrix): MatrixTensor[] {
  const { rows } = matrix;
  const { bits, symmetric } = grid.options;
  const [columns, groups] = [grid.shape, grid.groupsShape].map((shape) => shape[shape.length - 1]);
  const wordsFor = (count: number): number => Math.ceil((count * bits) / (8 * WORD_BYTES));
  const asWords = (packed: Tensor, count: number): Tensor =>
    packed.padEnd(WORD_BYTES * wordsFor(count) - packedBytes(count, bits)).reinterpret("I32");
  const read = (checkpoint: Checkpoint, pick: (chunk: StoredChunk) => Tensor): Tensor =>
    shareOf(matrix, (start, count) =>
      pick(grid.storedChunks(checkpoint.partRows(weight))(start, count)),
    );

  const tensors: MatrixTensor[] = [
    {
      suffix: "_packed",
      type: { dtype: "I32", shape: [rows, wordsFor(columns)] },
      value: (checkpoint) =>
        asWords(
          read(checkpoint, ({ packed }) => packed),
          columns,
        ),
    },
    {
      suffix: "_scale",
      type: { dtype: grid.scaleType, shape: [rows, groups] },
      value: (checkpoint) => read(checkpoint, ({ ranges }) => ranges.scale.flatten(-2)),
    },
    {
      suffix: "_shape",
      type: { dtype: "I64", shape: [2] },
      value: () => Tensor.of([rows, columns], "I64"),
    },
  ];
  if (symmetric) return tensors;
  // Zero points are packed along the other axis.
  function zeroPoints(checkpoint: Checkpoint): Tensor {
    const signed = read(checkpoint, ({ ranges }) => (ranges.zero as Tensor).flatten(-2));
    return asWords(signed.sub(grid.low).transpose().packBits(bits), rows).transpose();
  }
  return [
    ...tensors,
    {
      suffix: "_zero_point",
      type: { dtype: "I32", shape: [wordsFor(rows), groups] },
      value: zeroPoints,
    },
  ];
}

function integerScheme(linear: Linear, grid: Grid, groupLengths: ReadonlySet<number>): Scheme {
  const { bits, symmetric } = grid.options;
  const strategy = !groupLengths.has(grid.groupLength)
    ? { strategy: "channel" }
    : { strategy: "group", group_size: grid.groupLength };
  return {
    linear,
    grid,
    format: "pack-quantized",
    weights: { num_bits: bits, type: "int", symmetric, ...strategy },
    tensorsOf: (matrix) => integerTensors(linear, grid, matrix),
  };
}

/** The kernels for INT8 activations read their weights unpacked. */
function int8Scheme(linear: Linear, grid: Grid): Scheme {
  const tensorsOf = (matrix: Matrix): MatrixTensor[] => {
    const read = (checkpoint: Checkpoint, pick: (chunk: StoredChunk) => Tensor): Tensor =>
      shareOf(matrix, (start, count) =>
        pick(grid.storedChunks(checkpoint.partRows(linear.weight))(start, count)).flatten(-2),
      );
    return [
      {
        suffix: "",
        type: { dtype: "I8", shape: [matrix.rows, ...grid.shape.slice(-1)] },
        value: (checkpoint) => read(checkpoint, ({ codes }) => codes),
      },
      {
        suffix: "_scale",
        type: { dtype: grid.scaleType, shape: [matrix.rows, 1] },
        value: (checkpoint) => read(checkpoint, ({ ranges }) => ranges.scale),
      },
    ];
  };
  const weights = { num_bits: 8, type: "int", symmetric: true, strategy: "channel" };
  return { linear, grid, format: "int-quantized", weights, tensorsOf };
}

function floatScheme(linear: Linear, grid: Grid): Scheme | undefined {
  const parts = grid.partTypes;
  function copied(
    matrix: Matrix,
    part: string,
    suffix: string,
    dtype = parts[part].dtype,
  ): MatrixTensor {
    return {
      suffix,
      type: { dtype, shape: [matrix.rows, ...parts[part].shape.slice(-1)] },
      value: (checkpoint) =>
        shareOf(matrix, checkpoint.partRows(linear.weight)(part)).reinterpret(dtype),
    };
  }
  const float = { type: "float", symmetric: true };
  if (grid.kind === "fp8") {
    return {
      linear,
      grid,
      format: "float-quantized",
      weights: { num_bits: 8, ...float, strategy: "channel" },
      tensorsOf: (matrix) => [
        copied(matrix, "codes", "", "F8_E4M3"),
        copied(matrix, "scales", "_scale"),
      ],
    };
  }
  if (grid.kind !== "nvfp4") return undefined;
  const globalScale: MatrixTensor = {
    suffix: "_global_scale",
    type: parts.globalScale,
    value: (checkpoint) => checkpoint.parts(linear.weight).globalScale,
  };
  return {
    linear,
    grid,
    format: "nvfp4-pack-quantized",
    weights: {
      num_bits: 4,
      ...float,
      strategy: "tensor_group",
      group_size: grid.options.groupSize,
      scale_dtype: "torch.float8_e4m3fn",
    },
    tensorsOf: (matrix) => [
      copied(matrix, "codes", "_packed"),
      copied(matrix, "scales", "_scale", "F8_E4M3"),
      globalScale,
    ],
  };
}

/** A layout never changes, and an export asks for its schemes many times. */
const knownSchemes = new WeakMap<Layout, ReadonlyMap<string, Scheme>>();

/** Returns the scheme of each quantized weight, by its name. */
export function schemesOf(layout: Layout): ReadonlyMap<string, Scheme> {
  const known = knownSchemes.get(layout);
  if (known) return known;
  const ends = Object.values(embeddingsOf(layout.architecture));
  const linears = [...layout.linears(), ...ends.filter(({ weight }) => layout.entries.has(weight))];
  const grids = linears.map(({ weight }) => layout.gridOf(weight));
  // A row that is one group long joins the scheme of the rows that have several.
  const groupLengths = new Set(
    grids.flatMap((grid) =>
      grid?.kind === "int" && grid.groupsShape.at(-1) !== 1 ? grid.groupLength : [],
    ),
  );
  const schemes = new Map<string, Scheme>();
  for (const [at, linear] of linears.entries()) {
    const grid = grids[at];
    if (!grid) continue;
    const hook = layout.activationHooks.get(linear.weight);
    const inputs = INPUT_SCHEMES.find(({ format }) => format === hook?.format);
    const ofIntegers = inputs ? int8Scheme : integerScheme;
    const scheme = (grid.kind === "int" ? ofIntegers : floatScheme)(linear, grid, groupLengths);
    if (scheme) schemes.set(linear.weight, { ...scheme, inputs });
  }
  knownSchemes.set(layout, schemes);
  return schemes;
}
