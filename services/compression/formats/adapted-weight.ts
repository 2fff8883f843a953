/** A weight that is stored as a base, plain or encoded, beside a low-rank adapter: base + up x down. */
import { orientedShape } from "../families/family";
import { product } from "../numbers";
import type { TensorType } from "../tensor/dtype";
import { retrace, trace } from "../tensor/program";
import { Tensor } from "../tensor/tensor";
import type { Entry } from "./layout";

/** The part that holds a base that has no parts of its own. */
export const PLAIN_BASE = "base";
/** Out x rank, and rank x in, whichever way round the model keeps its weight. */
export const ADAPTER_UP = "adapterUp";
export const ADAPTER_DOWN = "adapterDown";

/** 0 for a weight with no adapter. */
export function adapterRank({ encoding }: Entry): number {
  return encoding && ADAPTER_UP in encoding.parts ? (encoding.parts[ADAPTER_UP].shape.at(-1) ?? 0) : 0;
}

export function hasPlainBase(entry: Entry): boolean {
  return adapterRank(entry) > 0 && PLAIN_BASE in (entry.encoding?.parts ?? {});
}

export function adapterParts({ encoding }: Entry): TensorType[] {
  const parts = Object.entries(encoding?.parts ?? {});
  return parts.filter(([name]) => name === ADAPTER_UP || name === ADAPTER_DOWN).map(([, type]) => type);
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
    const change = Tensor.input(ADAPTER_UP).cast("F32").matmul(Tensor.input(ADAPTER_DOWN).cast("F32"));
    decoder = trace([weight.add(transposed ? change.transpose() : change)]);
  }
  const parts: Record<string, TensorType> = {
    ...base.parts,
    [ADAPTER_UP]: { dtype: "F16", shape: matrices.with(-1, rank) },
    [ADAPTER_DOWN]: { dtype: "F16", shape: matrices.with(-2, rank) },
  };
  const added = product(matrices.slice(0, -2)) * addedRank * (outputs + inputs);
  return { dtype: "F32", shape: entry.shape, encoding: { parts, decoder, parameters: base.parameters + added } };
}
