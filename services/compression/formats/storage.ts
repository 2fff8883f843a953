/** How the tensors of a layout are named and split in weight files. */
import { range, sum } from "../numbers";
import { bytesOf, type TensorType } from "../tensor/dtype";
import { Tensor } from "../tensor/tensor";
import type { Layout } from "./layout";
import { fileBytes } from "./safetensors";

/** A tensor's value, or the parts of an encoded one. */
export type Content = Tensor | Readonly<Record<string, Tensor>>;

export interface StoredTensor {
  name: string;
  type: TensorType;
  /** The layout's tensor that this one holds some of. */
  owner: string;
  from(content: Content): Tensor;
}

const MAX_SHARD_BYTES = 2 * 2 ** 30;

export function partName(weight: string, part: string): string {
  return `${weight}_${part}`;
}

function whole(content: Content): Tensor {
  if (!(content instanceof Tensor)) throw new Error("A plain tensor was given as parts.");
  return content;
}

function partOf(content: Content, part: string): Tensor {
  if (content instanceof Tensor) throw new Error("An encoded weight was given as one tensor.");
  return content[part];
}

/** One tensor for each expert and piece, which is what other tools' readers look for. */
function splitByExpert(
  owner: string,
  { dtype, shape: [experts, rows, columns] }: TensorType,
  piecesOf: (expert: number) => string[],
): StoredTensor[] {
  return range(experts).flatMap((expert) =>
    piecesOf(expert).map((name, piece, pieces): StoredTensor => {
      const height = rows / pieces.length;
      const from = (content: Content): Tensor =>
        whole(content)
          .select(0, expert)
          .narrow(0, piece * height, height);
      return { name, owner, type: { dtype, shape: [height, columns] }, from };
    }),
  );
}

/** The stored tensors of each of the layout's. */
function storedGroups(layout: Layout): StoredTensor[][] {
  const pieces = new Map(layout.linears().map((linear) => [linear.weight, linear.storedPieces]));
  const groups = [...layout.entries].map(([owner, entry]): StoredTensor[] => {
    if (entry.encoding) {
      return Object.entries(entry.encoding.parts).map(([part, type]) => ({
        name: partName(owner, part),
        owner,
        type,
        from: (content) => partOf(content, part),
      }));
    }
    const piecesOf = pieces.get(owner);
    if (piecesOf) return splitByExpert(owner, entry, piecesOf);
    return [{ name: owner, owner, type: entry, from: whole }];
  });

  // Loaded without trust_remote_code, the stock class would fill the weights that it misses with
  // random values. An empty tensor under one of their names makes it fail instead.
  const [owner] = [...layout.entries].find(([, entry]) => entry.encoding) ?? [];
  if (owner) {
    const type: TensorType = { dtype: "F16", shape: [0] };
    groups.push([{ name: owner, owner, type, from: () => Tensor.zeros(type.shape) }]);
  }
  return groups;
}

/** The tensors of each weight file. */
export function shardsOf(layout: Layout, maxBytes = MAX_SHARD_BYTES): StoredTensor[][] {
  const shards: StoredTensor[][] = [[]];
  let filled = 0;
  for (const group of storedGroups(layout)) {
    const bytes = sum(group.map(({ type }) => bytesOf(type)));
    if (filled > 0 && bytes > 0 && filled + bytes > maxBytes) {
      shards.push([]);
      filled = 0;
    }
    shards[shards.length - 1].push(...group);
    filled += bytes;
  }
  return shards;
}

/** The bytes of the weight files that a layout is saved in. */
export function storedBytes(layout: Layout): number {
  const shards = shardsOf(layout);
  return sum(shards.map((shard) => fileBytes(shard.map(({ name, type }) => [name, type]))));
}
