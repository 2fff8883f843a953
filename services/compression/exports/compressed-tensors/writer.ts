/** Writes a model folder in the formats of compressed-tensors. */
import type { Checkpoint } from "../../checkpoint/checkpoint";
import { type OutgoingTensor, writeModelFolder } from "../../checkpoint/save-checkpoint";
import {
  bytesOfShards,
  intoShards,
  piecesOf,
  type StoredTensor,
  storedTensorsOf,
} from "../../checkpoint/storage";
import { kvCacheSites, SCALE_PART, SCALE_TYPE } from "../../encodings/activations";
import { partName } from "../../encodings/encoding";
import { type Architecture, type Linear, linearAt } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import type { Progress } from "../../progress";
import { type Rows, rowsOf } from "../../tensor/chunks";
import type { Session } from "../../tensor/session";
import { fusedModules } from "./fused";
import { KV_CACHE_SCHEME } from "./inputs";
import { keyOf, type Matrix, type Scheme, schemesOf } from "./schemes";

interface Planned extends Omit<OutgoingTensor, "rows"> {
  read(checkpoint: Checkpoint): Rows;
}

const moduleOf = (weight: string): string => linearAt(weight).module;

/** Quantized experts are stored one by one, even in a family that otherwise stores them together. */
function pieceNames({ module, storedPieces, joins }: Linear, expert: number): string[] {
  const names = joins ? ["gate_proj", "up_proj"] : ["down_proj"];
  return storedPieces?.(expert) ?? names.map((name) => `${module}.${expert}.${name}.weight`);
}

function storedScale(site: string, name: string): Planned {
  const owner = partName(site, SCALE_PART);
  return { name, owner, type: SCALE_TYPE, read: (checkpoint) => checkpoint.rows(owner) };
}

/** vLLM cannot tie quantized weights, so tied embeddings are stored again as the LM head. */
function quantizedTensors(layout: Layout, scheme: Scheme): Planned[] {
  const { linear, grid, inputs } = scheme;
  const matrices: [string, Matrix][] = linear.isExpertTensor
    ? piecesOf(grid.shape, (expert) => pieceNames(linear, expert)).map((piece) => [
        piece.name,
        { rows: piece.count, piece },
      ])
    : layout.sitesOf(linear.weight).map((name) => [name, { rows: grid.shape[0] }]);
  return matrices.flatMap(([name, matrix]): Planned[] => [
    ...scheme.tensorsOf(matrix).map((tensor): Planned => ({
      name: name + tensor.suffix,
      owner: linear.weight,
      type: tensor.type,
      read: (checkpoint) => rowsOf(tensor.value(checkpoint)),
    })),
    ...(inputs?.scaleName
      ? [storedScale(linear.weight, `${moduleOf(name)}.${inputs.scaleName}`)]
      : []),
  ]);
}

function cacheScales({ architecture, activationHooks }: Layout): Planned[] {
  return architecture.blocks.flatMap(({ attention = "" }) =>
    kvCacheSites(attention).flatMap((site, at) =>
      activationHooks.has(site)
        ? [storedScale(site, `${attention}.${KV_CACHE_SCHEME.scaleNames[at]}`)]
        : [],
    ),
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
  const schemes = schemesOf(layout);
  const isFloat32 = (layout.config.dtype ?? layout.config.torch_dtype) === "float32";
  const widened = new Set(isFloat32 ? renamedMatrices(layout) : []);
  const unchanged = (stored: StoredTensor): Planned => ({
    ...stored,
    type: widened.has(stored.owner) ? { ...stored.type, dtype: "F32" } : stored.type,
    read: (checkpoint) => stored.from(checkpoint.content(stored.owner)),
  });
  const { hookParts } = layout;
  const groups = [...layout.entries.keys()]
    .filter((name) => !hookParts.has(name))
    .map((name) => {
      const scheme = schemes.get(name);
      return scheme
        ? quantizedTensors(layout, scheme)
        : storedTensorsOf(layout, name).map(unchanged);
    });
  const storedName = schemes.size > 0 ? fileNaming(layout) : layout.architecture.storedName;
  return intoShards([...groups, cacheScales(layout)], storedName);
}

/** Groups the weights by scheme. The first experts' scheme comes first, or else the commonest. */
export function groupsOf(layout: Layout): Scheme[][] {
  const groups = new Map<string, Scheme[]>();
  for (const scheme of schemesOf(layout).values())
    groups.set(keyOf(scheme), [...(groups.get(keyOf(scheme)) ?? []), scheme]);
  const claim = (group: Scheme[]): number =>
    group.some(({ linear }) => linear.isExpertTensor) ? Number.MAX_SAFE_INTEGER : group.length;
  return [...groups.values()].sort((a, b) => claim(b) - claim(a));
}

/** The names by which the config refers to these weights' modules. */
function moduleNames(layout: Layout, weights: readonly string[]): string[] {
  // transformers matches these against its modules, and vLLM against the names in the files.
  const storedName = fileNaming(layout) ?? ((name) => name);
  const spellings = (weight: string): string[] => [weight, storedName(weight)].map(moduleOf);
  const own = weights.flatMap((weight) => {
    const linear = layout.asLinear(weight);
    if (!linear.isExpertTensor) return layout.sitesOf(weight).flatMap(spellings);
    // vLLM looks up the projections of a layer's first expert, even a gate that it lacks.
    const firstExperts = spellings(pieceNames(linear, 0)[0]).map((name) =>
      name.replace(/\w+$/, ""),
    );
    return firstExperts.map((prefix) => `re:${prefix.replaceAll(".", "\\.")}`);
  });
  // Before July 2026, vLLM preferred a fused module's class to the names of its parts.
  const chosen = new Set(weights);
  const fused = fusedModules(layout)
    .filter(({ parts: [first] }) => !first.isExpertTensor && chosen.has(first.weight))
    .flatMap(({ module }) => spellings(`${module}.weight`));
  return [...new Set([...own, ...fused])];
}

function quantizationConfig(layout: Layout): object {
  const { embedding, head, tied } = layout.architecture;
  const isMatrix = (name: string, shape: readonly number[]): boolean =>
    (shape.length === 2 && name.endsWith(".weight")) || layout.linearOf(name) !== undefined;
  const ignored = [...layout.entries]
    .filter(([name, { shape, encoding }]) => !encoding && isMatrix(name, shape))
    .map(([name]) => (tied && name === embedding ? head : name))
    .filter((name) => name !== embedding);

  const groups = groupsOf(layout).map((group, index) => {
    const [{ format, weights, inputs }] = group;
    const all = group.map(({ linear }) => linear.weight);
    // A module's own name wins over its class. Some of vLLM's models give their embeddings no name.
    const named = index === 0 ? all.filter((weight) => !layout.linearOf(weight)) : all;
    const targets = [
      ...(index === 0 ? ["Linear"] : []),
      ...(all.includes(embedding) ? ["Embedding"] : []),
      ...moduleNames(layout, named),
    ];
    return { targets, format, weights, ...(inputs && { input_activations: inputs.fields }) };
  });
  const formats = new Set(groups.map(({ format }) => format));
  return {
    quant_method: "compressed-tensors",
    format: formats.size === 1 ? groups[0].format : "mixed-precision",
    quantization_status: "compressed",
    config_groups: Object.fromEntries(groups.map((group, index) => [`group_${index}`, group])),
    ignore: moduleNames(layout, ignored),
    ...(cacheScales(layout).length > 0 && { kv_cache_scheme: KV_CACHE_SCHEME.fields }),
  };
}

export function compressedBytes(layout: Layout): number {
  return bytesOfShards(shardsOf(layout));
}

/** `config` describes the model as if it were not quantized. */
export function writeCompressed(
  session: Session,
  checkpoint: Checkpoint,
  config: object,
  target: string,
  progress: Progress,
): Promise<void> {
  const { layout } = checkpoint;
  const shards = shardsOf(layout).map((shard) =>
    shard.map((tensor) => ({ ...tensor, rows: () => tensor.read(checkpoint) })),
  );
  const added = layout.isEncoded && {
    quantization_config: quantizationConfig(layout),
    ...(layout.entry(layout.headWeight).encoding && { tie_word_embeddings: false }),
  };
  const files = { shards, config: { ...config, ...added } };
  return writeModelFolder(session, checkpoint, files, target, progress);
}
