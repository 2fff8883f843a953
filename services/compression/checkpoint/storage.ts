/** How the tensors of a layout are named and split in weight files. */
import { type Entry, partName } from "../encodings/encoding";
import type { Architecture } from "../families/architecture";
import type { Base, Layout } from "../model/layout";
import { product, range, sum } from "../numbers";
import { type Rows, rowsOf } from "../tensor/chunks";
import { bytesOf, isFloat, LOADED_TYPES, type TensorType } from "../tensor/dtype";
import { PLAIN_BASE } from "../tensor/generated/constants";
import { Tensor } from "../tensor/tensor";
import { layOutFile } from "../weight-files/safetensors";

/** A tensor's value, whole or by rows, or the parts of an encoded one. */
export type Content = Tensor | Rows | Readonly<Record<string, Tensor>>;

export interface StoredTensor {
  name: string;
  type: TensorType;
  /** The layout's tensor of which this stored tensor is a part. */
  owner: string;
  from(content: Content): Rows;
}

const MAX_SHARD_BYTES = 2 * 2 ** 30;

function plainRows(content: Content, { shape }: TensorType): Rows {
  if (typeof content === "function") return content;
  if (!(content instanceof Tensor)) throw new Error("A plain tensor was given as parts.");
  return shape.length === 0 ? () => content : rowsOf(content);
}

function partRows(content: Content, part: string): Rows {
  if (content instanceof Tensor || typeof content === "function") {
    throw new Error("An encoded weight was given as one tensor.");
  }
  return rowsOf(content[part]);
}

/** One expert's gate, up or down matrix, stored separately because other tools look for it so. */
export interface Piece {
  name: string;
  expert: number;
  /** `start` and `count` locate the piece's rows in the expert's matrix. */
  start: number;
  count: number;
}

export function piecesOf(
  [experts, rows]: readonly number[],
  namesOf: (expert: number) => string[],
): Piece[] {
  return range(experts).flatMap((expert) =>
    namesOf(expert).map((name, piece, names) => {
      const count = rows / names.length;
      return { name, expert, start: piece * count, count };
    }),
  );
}

export function wholeTensor(owner: string, entry: Entry): StoredTensor {
  return { name: owner, owner, type: entry, from: (content) => plainRows(content, entry) };
}

/** Lists the stored tensors that make up one tensor of the layout, under their in-memory names. */
export function storedTensorsOf(layout: Layout, owner: string): StoredTensor[] {
  const entry = layout.entry(owner);
  if (entry.encoding) {
    return Object.entries(entry.encoding.parts).map(([part, type]) => ({
      name: partName(owner, part),
      owner,
      type,
      from: (content) => partRows(content, part),
    }));
  }
  const namesOf = layout.linearOf(owner)?.storedPieces;
  if (!namesOf) return [wholeTensor(owner, entry)];
  return piecesOf(entry.shape, namesOf).map(({ name, expert, start, count }) => ({
    name,
    owner,
    type: { dtype: entry.dtype, shape: [count, entry.shape[2]] },
    from: (content) =>
      rowsOf(plainRows(content, entry)(expert, 1).select(0, 0).narrow(0, start, count)),
  }));
}

/**
 * Loaded without trust_remote_code, the stock class would fill the weights that it misses with
 * random values. An empty tensor under one of their names makes it fail instead.
 */
function guardTensor(owner: string): StoredTensor {
  const type: TensorType = { dtype: "F16", shape: [0] };
  return { name: owner, owner, type, from: () => rowsOf(Tensor.zeros(type.shape)) };
}

function storedGroups(layout: Layout): StoredTensor[][] {
  const groups = [...layout.entries.keys()].map((owner) => storedTensorsOf(layout, owner));
  const [owner] = [...layout.entries].find(([, entry]) => entry.encoding) ?? [];
  return owner ? [...groups, [guardTensor(owner)]] : groups;
}

/** What a layered checkpoint's own file holds, under the names in memory. */
export function layeredTensors(layout: Layout, base: Base): StoredTensor[] {
  const own = [...layout.entries].flatMap(([owner, entry]): StoredTensor[] => {
    if (base.replaced.has(owner)) return [wholeTensor(owner, entry)];
    if (!entry.encoding) return [];
    const inBase = [PLAIN_BASE, ...Object.keys(base.layout.entry(owner).encoding?.parts ?? {})];
    return storedTensorsOf(layout, owner).filter(({ name }) =>
      inBase.every((part) => name !== partName(owner, part)),
    );
  });
  const unstored = layout.linears().find(({ weight }) => !base.replaced.has(weight));
  return unstored ? [...own, guardTensor(unstored.weight)] : own;
}

/** Fills files in order. A file holds at most `maxBytes`, or one item that is larger. */
export function intoFiles<Item>(
  items: readonly Item[],
  sizeOf: (item: Item) => number,
  maxBytes: number,
): Item[][] {
  const files: Item[][] = [[]];
  let filled = 0;
  for (const item of items) {
    const bytes = sizeOf(item);
    if (filled > 0 && bytes > 0 && filled + bytes > maxBytes) {
      files.push([]);
      filled = 0;
    }
    files[files.length - 1].push(item);
    filled += bytes;
  }
  return files;
}

/** Shares groups of tensors out between weight files, under the names that files give them. */
export function intoShards<Stored extends Pick<StoredTensor, "name" | "type">>(
  groups: readonly Stored[][],
  storedName: Architecture["storedName"] | undefined,
  maxBytes = MAX_SHARD_BYTES,
): Stored[][] {
  const bytesOfGroup = (group: Stored[]): number => sum(group.map(({ type }) => bytesOf(type)));
  return intoFiles(groups, bytesOfGroup, maxBytes).map((inFile) =>
    inFile.flat().map((one) => (storedName ? { ...one, name: storedName(one.name) } : one)),
  );
}

/** Lists the tensors of each weight file, for a layout that is not layered. */
export function shardsOf(layout: Layout, maxBytes?: number): StoredTensor[][] {
  return intoShards(storedGroups(layout), layout.architecture.storedName, maxBytes);
}

export function bytesOfEntry(entry: Entry): number {
  return sum((entry.encoding ? Object.values(entry.encoding.parts) : [entry]).map(bytesOf));
}

/** The bytes of a layout's tensors. Without the files' headers, they are far quicker to count. */
export function tensorBytes({ entries }: Layout): number {
  return sum([...entries.values()].map(bytesOfEntry));
}

/**
 * The memory that `from_pretrained` needs: encoded parts as stored, and the rest in the config's
 * dtype.
 */
export function loadedBytes(layout: Layout): number {
  const { config, entries, hookParts } = layout;
  const named = LOADED_TYPES.get(String(config.dtype ?? config.torch_dtype));
  const loaded = [...entries].map(([name, entry]) =>
    named && isFloat(entry.dtype) && !hookParts.has(name) ? { ...entry, dtype: named } : entry,
  );
  return sum(loaded.map(bytesOfEntry));
}

/** The size of the dense model in 16 bits, which is the baseline of compression ratios. */
export function bytesAt16Bits({ entries }: Layout): number {
  return 2 * sum([...entries.values()].map(({ shape }) => product(shape)));
}

export function bytesOfShards(shards: readonly Pick<StoredTensor, "name" | "type">[][]): number {
  return sum(shards.map((shard) => layOutFile(shard).bytes));
}

/** Sizes are cached: a layout never changes, and a large MoE has tens of thousands of tensors. */
const knownBytes = new WeakMap<Layout, number>();

/** The bytes of the weight files that a layout is saved in, but for its base's. */
export function ownBytes(layout: Layout): number {
  const bytes =
    knownBytes.get(layout) ??
    bytesOfShards(layout.base ? [layeredTensors(layout, layout.base)] : shardsOf(layout));
  knownBytes.set(layout, bytes);
  return bytes;
}

/** The bytes of all the weight files that a layout is saved in. */
export function storedBytes(layout: Layout): number {
  const base = layout.base?.layout;
  return ownBytes(layout) + (base ? (base.filing.bytes ?? storedBytes(base)) : 0);
}
