/** The `pack-quantized` format of compressed-tensors, which vLLM and transformers read. */
import type { Architecture, Linear } from "../families/family";
import type { Checkpoint } from "../formats/checkpoint";
import type { Layout } from "../formats/layout";
import { writeModelFolder, type OutgoingTensor } from "../formats/save-checkpoint";
import {
  bytesOfShards,
  intoShards,
  piecesOf,
  storedTensorsOf,
  type StoredTensor,
} from "../formats/storage";
import { stockConfig } from "../formats/stored-config";
import type { Grid } from "../quantization/grid";
import type { GridSlab } from "../quantization/stored-grid";
import { rowsOf, type Rows } from "../tensor/slabs";
import { Tensor } from "../tensor/tensor";
import type { ExportFormat } from "./format";

const WORD_BYTES = 4;
/** Other widths changed their layout in 0.18, and few of vLLM's kernels take them. */
const PORTABLE_BITS = [4, 8];

interface Planned extends Omit<OutgoingTensor, "rows"> {
  read(checkpoint: Checkpoint): Rows;
}

function gridsOf(layout: Layout): [Linear, Grid][] {
  return layout.linears().flatMap((linear): [Linear, Grid][] => {
    const grid = layout.gridOf(linear.weight);
    return grid ? [[linear, grid]] : [];
  });
}

/** Both formats fill a row from its lowest bit, so words are the same bytes, with a row padded. */
function packedTensors(
  name: string,
  owner: string,
  grid: Grid,
  rows: number,
  slabOf: (checkpoint: Checkpoint) => MatrixReader,
): Planned[] {
  const { bits, symmetric } = grid.options;
  const [columns, groups] = [grid.shape, grid.groupsShape].map((shape) => shape[shape.length - 1]);
  const wordsFor = (count: number): number => Math.ceil((count * bits) / (8 * WORD_BYTES));
  const asWords = (packed: Tensor, count: number): Tensor =>
    packed.padEnd(WORD_BYTES * wordsFor(count) - Math.ceil((count * bits) / 8)).reinterpret("I32");
  const tensor = (
    part: string,
    type: Planned["type"],
    value: (matrix: MatrixReader) => Tensor,
  ): Planned => ({
    name: `${name}_${part}`,
    owner,
    type,
    read: (checkpoint) => rowsOf(value(slabOf(checkpoint))),
  });

  const tensors = [
    tensor("packed", { dtype: "I32", shape: [rows, wordsFor(columns)] }, (matrix) =>
      asWords(
        matrix(({ packed }) => packed),
        columns,
      ),
    ),
    tensor("scale", { dtype: grid.scaleType, shape: [rows, groups] }, (matrix) =>
      matrix(({ ranges }) => ranges.scale.flatten(-2)),
    ),
    tensor("shape", { dtype: "I64", shape: [2] }, () => Tensor.of([rows, columns], "I64")),
  ];
  if (symmetric) return tensors;
  // Zero points are packed along the other axis.
  const zeroPoints = tensor(
    "zero_point",
    { dtype: "I32", shape: [wordsFor(rows), groups] },
    (matrix) => {
      const unsigned = matrix(({ ranges }) => (ranges.zero as Tensor).flatten(-2)).sub(grid.low);
      return asWords(unsigned.transpose().packBits(bits), rows).transpose();
    },
  );
  return [...tensors, zeroPoints];
}

/** Gives one matrix's share of something that a slab holds. */
type MatrixReader = (pick: (slab: GridSlab) => Tensor) => Tensor;

function quantizedTensors({ weight, storedPieces }: Linear, grid: Grid): Planned[] {
  if (!storedPieces) {
    const [rows] = grid.shape;
    return packedTensors(
      weight,
      weight,
      grid,
      rows,
      (checkpoint) => (pick) => pick(checkpoint.quantized(weight).slab(0, rows)),
    );
  }
  return piecesOf(grid.shape, storedPieces).flatMap(({ name, expert, start, count }) =>
    packedTensors(
      name,
      weight,
      grid,
      count,
      (checkpoint) => (pick) =>
        pick(checkpoint.quantized(weight).slab(expert, 1)).select(0, 0).narrow(0, start, count),
    ),
  );
}

/**
 * When transformers renames a tensor of a quantized model, it leaves it in the type of its file. So
 * a prefix, which vLLM does not need, is left off, and other such tensors take the model's own type.
 */
function fileNaming({
  architecture: { storedName, embedding },
}: Layout): Architecture["storedName"] {
  return storedName?.(embedding) === embedding ? storedName : undefined;
}

function renamedMatrices(layout: Layout): string[] {
  const storedName = fileNaming(layout);
  const isRenamed = (name: string): boolean =>
    storedName !== undefined && storedName(name) !== name;
  return [...layout.entries]
    .filter(([name, { encoding }]) => !encoding && name.endsWith(".weight") && isRenamed(name))
    .map(([name]) => name);
}

function shardsOf(layout: Layout): Planned[][] {
  const quantized = new Map(
    gridsOf(layout).map((one) => [one[0].weight, quantizedTensors(...one)]),
  );
  const isFloat32 = (layout.config.dtype ?? layout.config.torch_dtype) === "float32";
  const widened = new Set(isFloat32 ? renamedMatrices(layout) : []);
  const unchanged = (stored: StoredTensor): Planned => ({
    ...stored,
    type: widened.has(stored.owner) ? { ...stored.type, dtype: "F32" } : stored.type,
    read: (checkpoint) => stored.from(checkpoint.content(stored.owner)),
  });
  const groups = [...layout.entries.keys()].map(
    (name) => quantized.get(name) ?? storedTensorsOf(layout, name).map(unchanged),
  );
  return intoShards(groups, fileNaming(layout));
}

/** Undefined where every row has one scale. */
function groupSizeOf(grids: readonly Grid[]): number | undefined {
  return grids.find(({ groupsShape }) => groupsShape.at(-1) !== 1)?.groupLength;
}

function quantizationConfig(layout: Layout): object {
  const grids = gridsOf(layout).map(([, grid]) => grid);
  const { bits, symmetric } = grids[0].options;
  const groupSize = groupSizeOf(grids);
  const { embedding, head } = layout.architecture;
  const storedName = fileNaming(layout) ?? ((name) => name);
  const matrices = [...layout.entries]
    .filter(([name, { shape, encoding }]) => !encoding && shape.length === 2 && name !== embedding)
    .map(([name]) => name);
  // transformers matches these against its modules, and vLLM against the names in the files.
  const names = [head, ...matrices]
    .filter((name) => name.endsWith(".weight"))
    .flatMap((name) => [name, storedName(name)]);
  const strategy = groupSize
    ? { strategy: "group", group_size: groupSize }
    : { strategy: "channel" };
  const weights = { num_bits: bits, type: "int", symmetric, ...strategy };
  return {
    quant_method: "compressed-tensors",
    format: "pack-quantized",
    quantization_status: "compressed",
    config_groups: { group_0: { targets: ["Linear"], format: "pack-quantized", weights } },
    ignore: [...new Set(names.map((name) => name.slice(0, -".weight".length)))],
  };
}

export const compressedTensors: ExportFormat = {
  version: 1,

  refusal(layout) {
    if (layout.linears().some(({ transposed }) => transposed)) {
      return (
        "Its loaders read only Linear modules, and this family keeps weights in others. Export " +
        "transformers instead, or for GPT-2, gguf."
      );
    }
    if (layout.config.model_type === "mamba2") {
      return "transformers fails to build a Mamba-2 whose projections are packed. Export transformers instead.";
    }
    const grids = gridsOf(layout);
    if (grids.length < layout.linears().length)
      return "It holds quantized weights. Add a quantize or lr-qat stage.";
    if (grids.some(([{ isStack }, { options }]) => isStack && !options.symmetric)) {
      return "transformers reads no zero points for experts. Set symmetric: true.";
    }
    const groupSize = groupSizeOf(grids.map(([, grid]) => grid));
    const misfits = grids.filter(
      ([, { shape }]) => groupSize && shape[shape.length - 1] % groupSize !== 0,
    );
    if (misfits.length === 0) return undefined;
    const listed = misfits
      .slice(0, 4)
      .map(([{ weight }, { shape }]) => `${weight} (${shape.at(-1)})`);
    return (
      `Groups of ${groupSize} do not divide the inputs of ${misfits.length} weights, such as ${listed.join(", ")}. ` +
      "Set a groupSize that does, or 0."
    );
  },

  plan(layout) {
    const { bits } = gridsOf(layout)[0][1].options;
    const warning = `At ${bits} bits, the compressed-tensors export needs that library from 0.18, and vLLM may have no kernel for it. For vLLM, use 4 or 8.`;
    return {
      bytes: bytesOfShards(shardsOf(layout)),
      warnings: PORTABLE_BITS.includes(bits) ? [] : [warning],
    };
  },

  write(session, checkpoint, target, progress) {
    const { layout } = checkpoint;
    const shards = shardsOf(layout).map((shard) =>
      shard.map((tensor) => ({ ...tensor, rows: () => tensor.read(checkpoint) })),
    );
    const config = { ...stockConfig(layout), quantization_config: quantizationConfig(layout) };
    return writeModelFolder(session, checkpoint, { shards, config }, target, progress);
  },
};
