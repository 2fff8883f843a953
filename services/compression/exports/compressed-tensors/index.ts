/** The formats of compressed-tensors, which vLLM and transformers read. */
import type { Checkpoint } from "../../checkpoint/checkpoint";
import { type OutgoingTensor, writeModelFolder } from "../../checkpoint/save-checkpoint";
import {
  bytesOfShards,
  intoShards,
  piecesOf,
  type StoredTensor,
  storedTensorsOf,
} from "../../checkpoint/storage";
import { stockConfig } from "../../checkpoint/write-config";
import {
  type Architecture,
  embeddingsOf,
  layerName,
  type Linear,
} from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { type Rows, rowsOf } from "../../tensor/chunks";
import type { ExportFormat } from "../format";
import { type Matrix, type Scheme, schemesOf } from "./schemes";

/** Other bit widths changed their layout in 0.18, and few of vLLM's kernels take them. */
const PORTABLE_BITS = [4, 8];

interface Planned extends Omit<OutgoingTensor, "rows"> {
  read(checkpoint: Checkpoint): Rows;
}

function quantizedTensors(scheme: Scheme): Planned[] {
  const { weight, storedPieces } = scheme.linear;
  const { shape } = scheme.grid;
  const matrices: [string, Matrix][] = storedPieces
    ? piecesOf(shape, storedPieces).map((piece) => [piece.name, { rows: piece.count, piece }])
    : [[weight, { rows: shape[0] }]];
  return matrices.flatMap(([name, matrix]) =>
    scheme.tensorsOf(matrix).map((tensor) => ({
      name: name + tensor.suffix,
      owner: weight,
      type: tensor.type,
      read: (checkpoint) => rowsOf(tensor.value(checkpoint)),
    })),
  );
}

/**
 * When transformers renames a tensor of a quantized model, it leaves it in the type of its file. So
 * a prefix, which vLLM does not need, is left off, and other such tensors take the model's own type.
 */
function fileNaming({
  architecture: { storedName, embedding },
}: Layout): Architecture["storedName"] | undefined {
  return storedName(embedding) === embedding ? storedName : undefined;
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
    [...schemesOf(layout).values()].map((one) => [one.linear.weight, quantizedTensors(one)]),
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

/** Groups the projections by scheme. The experts' scheme comes first, or else the commonest. */
function groupsOf(layout: Layout): Scheme[][] {
  const groups = new Map<string, Scheme[]>();
  for (const scheme of schemesOf(layout).values()) {
    const key = JSON.stringify(scheme.weights);
    groups.set(key, [...(groups.get(key) ?? []), scheme]);
  }
  const claim = (group: Scheme[]): number =>
    group.some(({ linear }) => linear.isExpertTensor) ? Infinity : group.length;
  return [...groups.values()].sort((a, b) => claim(b) - claim(a));
}

function quantizationConfig(layout: Layout): object {
  const { embedding, head } = layout.architecture;
  const storedName = fileNaming(layout) ?? ((name) => name);
  const matrices = [...layout.entries]
    .filter(([name, { shape, encoding }]) => !encoding && shape.length === 2 && name !== embedding)
    .map(([name]) => name);
  // transformers matches these against its modules, and vLLM against the names in the files.
  const names = [head, ...matrices]
    .filter((name) => name.endsWith(".weight"))
    .flatMap((name) => [name, storedName(name)]);
  const groups = groupsOf(layout).map((group, index) => {
    const { format, weights } = group[0];
    const modules = group.flatMap(({ linear: { module } }) => [module, storedName(module)]);
    // A module's own name wins over its class.
    return { targets: index === 0 ? ["Linear"] : [...new Set(modules)], format, weights };
  });
  const formats = new Set(groups.map(({ format }) => format));
  return {
    quant_method: "compressed-tensors",
    format: formats.size === 1 ? groups[0].format : "mixed-precision",
    quantization_status: "compressed",
    config_groups: Object.fromEntries(groups.map((group, index) => [`group_${index}`, group])),
    ignore: [...new Set(names.map((name) => name.slice(0, -".weight".length)))],
  };
}

function refusalOfExperts(layout: Layout): string | undefined {
  const expertTensors = layout.linears().filter(({ isExpertTensor }) => isExpertTensor);
  if (expertTensors.length === 0) return undefined;
  const all = schemesOf(layout);
  const schemes = expertTensors.map((linear) => all.get(linear));
  if (new Set(schemes.map((scheme) => JSON.stringify(scheme?.weights))).size > 1 || !schemes[0]) {
    return "transformers reads all experts on one grid. Give them the same bits and groups, and skip none.";
  }
  if (schemes[0].weights.type !== "int")
    return "transformers reads only integers for experts. Set format: int for them.";
  if (!schemes[0].weights.symmetric)
    return "transformers reads no zero points for experts. Set symmetric: true.";
  return undefined;
}

function refusalOfGroups(schemes: readonly Scheme[]): string | undefined {
  const indivisible = schemes.filter(
    ({ grid: { shape }, weights }) => shape[shape.length - 1] % (weights.group_size ?? 1) !== 0,
  );
  if (indivisible.length === 0) return undefined;
  const listed = indivisible
    .slice(0, 4)
    .map(({ linear, grid }) => `${linear.weight} (${grid.shape.at(-1)})`);
  return (
    `Groups of ${indivisible[0].weights.group_size} do not divide the inputs of ${indivisible.length} weights, such as ${listed.join(", ")}. ` +
    "Set a groupSize that does, or 0."
  );
}

export const compressedTensors: ExportFormat = {
  version: 4,

  refusal(layout) {
    const { hasFamily, textType } = layout.architecture;
    if (!hasFamily || textType !== layout.config.model_type) {
      return `Espalier does not write it for ${String(layout.config.model_type)} models. Export transformers instead.`;
    }
    const isStoredWhole = ({ isExpertTensor, storedPieces }: Linear): boolean =>
      Boolean(isExpertTensor) && !storedPieces;
    if (layout.linears().some((linear) => linear.transposed || isStoredWhole(linear))) {
      return (
        "This format's loaders read only Linear modules, and this family keeps weights in others. Export " +
        "transformers instead, or for GPT-2, gguf."
      );
    }
    if (layout.config.model_type === "mamba2") {
      return "transformers fails to build a Mamba-2 whose projections are packed. Export transformers instead.";
    }
    const { embedding, head } = embeddingsOf(layout.architecture);
    if ([embedding, head].some(({ weight }) => layout.entries.get(weight)?.encoding)) {
      return "This format holds the embeddings and LM head unquantized. Leave embeddings and head out.";
    }
    const schemes = schemesOf(layout);
    if (schemes.size === 0 && !layout.isEncoded)
      return "This format holds quantized weights. Add a quantize or lr-qat stage.";
    const foreign = layout
      .linears()
      .find((linear) => layout.entry(linear.weight).encoding && !schemes.has(linear));
    if (foreign && layout.gridOf(foreign.weight)?.blocks)
      return "This format holds none of llama.cpp's types. Set format: int, or export gguf.";
    if (foreign) {
      return `This format holds quantized weights with no adapter or codebook, and ${layerName(foreign)} is not one. End with a quantize or lr-qat stage, or export transformers.`;
    }
    return refusalOfExperts(layout) ?? refusalOfGroups([...schemes.values()]);
  },

  plan(layout) {
    const schemes = [...schemesOf(layout).values()];
    const bits = schemes
      .map(({ weights }) => weights.num_bits)
      .find((one) => !PORTABLE_BITS.includes(one));
    const warnings = [];
    if (bits) {
      warnings.push(
        `At ${bits} bits, the compressed-tensors export needs that library from 0.18, and vLLM may have no kernel for it. For vLLM, use 4 or 8.`,
      );
    }
    if (schemes.some(({ grid }) => grid.kind === "nvfp4")) {
      warnings.push(
        "transformers runs NVFP4 in BF16 alone. Load the compressed-tensors export with dtype=torch.bfloat16.",
      );
    }
    return {
      bytes: bytesOfShards(shardsOf(layout)),
      warnings,
      hasUnsupportedBits: bits !== undefined,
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
