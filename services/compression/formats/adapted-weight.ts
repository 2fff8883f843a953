/** A weight that is stored as a base, plain or encoded, beside a low-rank adapter: base + up x down. */
import { orientedShape } from "../families/family";
import { product, sum } from "../numbers";
import { bytesOf, type TensorType } from "../tensor/dtype";
import { retrace, trace } from "../tensor/program";
import { Tensor } from "../tensor/tensor";
import type { Entry, Layout } from "./layout";

/** The part that holds a base that has no parts of its own. */
export const PLAIN_BASE = "base";
/** Out x rank, and rank x in, whichever way round the model keeps its weight. */
export const ADAPTER_UP = "adapterUp";
export const ADAPTER_DOWN = "adapterDown";

/** 0 for a weight with no adapter. */
export function adapterRank({ encoding }: Entry): number {
  return encoding && ADAPTER_UP in encoding.parts
    ? (encoding.parts[ADAPTER_UP].shape.at(-1) ?? 0)
    : 0;
}

function hasPlainBase(entry: Entry): boolean {
  return adapterRank(entry) > 0 && PLAIN_BASE in (entry.encoding?.parts ?? {});
}

/** The layout in which unquantized weights have taken their adapters in. */
export function withPlainBasesMerged(layout: Layout): Layout {
  const merging = [...layout.entries].filter(([, entry]) => hasPlainBase(entry));
  return layout.with(merging.map(([name, entry]) => [name, withoutAdapter(entry)]));
}

/** Undoes `withAdapter`, whose decoder ends by adding the adapter to the base. */
export function withoutAdapter(entry: Entry): Entry {
  if (!entry.encoding || hasPlainBase(entry)) return entry.encoding?.parts[PLAIN_BASE] ?? entry;
  const { [ADAPTER_UP]: up, [ADAPTER_DOWN]: down, ...parts } = entry.encoding.parts;
  const { nodes } = entry.encoding.decoder;
  const { node } = nodes[nodes.length - 1].operands[0] as { node: number };
  const parameters = entry.encoding.parameters - product(up.shape) - product(down.shape);
  return {
    ...entry,
    encoding: { parts, decoder: { nodes: nodes.slice(0, node + 1), outputs: [node] }, parameters },
  };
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

/** The entry with an adapter of this rank. If it has one already, that grows by so much. */
export function withAdapter(entry: Entry, addedRank: number, transposed = false): Entry {
  const matrices = orientedShape(entry.shape, transposed);
  const [outputs, inputs] = matrices.slice(-2);
  const rank = adapterRank(entry) + addedRank;
  const base = entry.encoding ?? {
    parts: { [PLAIN_BASE]: { dtype: entry.dtype, shape: entry.shape } },
    decoder: trace([Tensor.input(PLAIN_BASE).cast("F32")]),
    parameters: product(entry.shape),
  };

  let { decoder } = base;
  if (adapterRank(entry) === 0) {
    const named = Object.keys(base.parts).map((part) => [part, Tensor.input(part)] as const);
    const [weight] = retrace(decoder, Object.fromEntries(named));
    const change = Tensor.input(ADAPTER_UP)
      .cast("F32")
      .matmul(Tensor.input(ADAPTER_DOWN).cast("F32"));
    decoder = trace([weight.add(transposed ? change.transpose() : change)]);
  }
  const parts: Record<string, TensorType> = {
    ...base.parts,
    [ADAPTER_UP]: { dtype: "F16", shape: matrices.with(-1, rank) },
    [ADAPTER_DOWN]: { dtype: "F16", shape: matrices.with(-2, rank) },
  };
  const added = product(matrices.slice(0, -2)) * addedRank * (outputs + inputs);
  return {
    dtype: "F32",
    shape: entry.shape,
    encoding: { parts, decoder, parameters: base.parameters + added },
  };
}
