/** A weight that is stored as a base, plain or encoded, beside a low-rank adapter: base + up x down. */
import { InputError } from "../errors";
import { orientedShape } from "../families/family";
import { product, sum } from "../numbers";
import { bytesOf } from "../tensor/dtype";
import type { StoredProgram } from "../tensor/program";
import type { Tensor } from "../tensor/tensor";
import { PLAIN_BASE, withChange, type Change } from "./changed-weight";
import type { Entry, Layout } from "./layout";

/** Out x rank, and rank x in, whichever way round the model keeps its weight. */
export const ADAPTER_UP = "adapterUp";
export const ADAPTER_DOWN = "adapterDown";

/** 0 for a weight with no adapter. */
export function adapterRank({ encoding }: Entry): number {
  return encoding && ADAPTER_UP in encoding.parts
    ? (encoding.parts[ADAPTER_UP].shape.at(-1) ?? 0)
    : 0;
}

/** The layout in which unquantized weights have taken their adapters and deltas in. */
export function withPlainBasesMerged(layout: Layout): Layout {
  return layout.with(
    [...layout.entries].flatMap(([name, { encoding }]) =>
      encoding && PLAIN_BASE in encoding.parts ? [[name, encoding.parts[PLAIN_BASE]] as const] : [],
    ),
  );
}

/** A base has no adapters or deltas of its own, and files that the loader can read. */
export function canBeBase(layout: Layout): boolean {
  const isChanged = (entry: Entry): boolean =>
    adapterRank(entry) > 0 || PLAIN_BASE in (entry.encoding?.parts ?? {});
  return !layout.base && !layout.filing.isDecoded && ![...layout.entries.values()].some(isChanged);
}

export function requireUndecodedBase(base: Layout, field?: string): void {
  if (!base.filing.isDecoded) return;
  throw new InputError(
    "Another tool quantized the base, and adapters and deltas cannot lie on its files. Give its " +
      "FP32, FP16 or BF16 original, or first export it as transformers.",
    field,
  );
}

function firstTerm({ nodes }: StoredProgram): StoredProgram {
  const { node } = nodes[nodes.length - 1].operands[0] as { node: number };
  return { nodes: nodes.slice(0, node + 1), outputs: [node] };
}

/** Undoes `withAdapter`, whose programs end by adding the adapter to the base. */
export function withoutAdapter(entry: Entry): Entry {
  if (!entry.encoding || adapterRank(entry) === 0) return entry;
  const { [ADAPTER_UP]: up, [ADAPTER_DOWN]: down, ...parts } = entry.encoding.parts;
  if (Object.keys(parts).join() === PLAIN_BASE) return parts[PLAIN_BASE];
  const parameters = entry.encoding.parameters - product(up.shape) - product(down.shape);
  const encoding = { ...entry.encoding, parts, parameters };
  encoding.decoder = firstTerm(encoding.decoder);
  if (encoding.product) encoding.product = { each: firstTerm(encoding.product.each) };
  return { ...entry, encoding };
}

export function storedAdapter(parts: Readonly<Record<string, Tensor>>): [up: Tensor, down: Tensor] {
  return [parts[ADAPTER_UP].cast("F32"), parts[ADAPTER_DOWN].cast("F32")];
}

export function adapterBytes({ entries }: Layout): number {
  const parts = [...entries.values()].flatMap(({ encoding }) =>
    Object.entries(encoding?.parts ?? {}),
  );
  return sum(
    parts
      .filter(([name]) => name === ADAPTER_UP || name === ADAPTER_DOWN)
      .map(([, type]) => bytesOf(type)),
  );
}

/** Factors in 16 bits, for an out x in matrix or a stack of them. */
export function plainAdapter(shape: readonly number[], rank: number): Change {
  return {
    parts: {
      [ADAPTER_UP]: { dtype: "F16", shape: shape.with(-1, rank) },
      [ADAPTER_DOWN]: { dtype: "F16", shape: shape.with(-2, rank) },
    },
    parameters: product(shape.slice(0, -2)) * rank * sum(shape.slice(-2)),
    matrix(parts) {
      const [up, down] = storedAdapter(parts);
      return up.matmul(down);
    },
    times(parts, rows, expert) {
      const [up, down] = [parts[ADAPTER_UP], parts[ADAPTER_DOWN]].map((factor) =>
        (shape.length > 2 ? factor.select(0, expert) : factor).castLike(rows).transpose(),
      );
      return rows.matmul(down).matmul(up);
    },
  };
}

/** The entry with an adapter of this rank. If it has one already, that grows by so much. */
export function withAdapter(entry: Entry, addedRank: number, transposed = false): Entry {
  const rank = adapterRank(entry);
  const adapter = plainAdapter(orientedShape(entry.shape, transposed), rank + addedRank);
  return withChange(withoutAdapter(entry), adapter, transposed);
}
