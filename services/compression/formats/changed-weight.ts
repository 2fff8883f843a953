/** A weight that is stored as a base, plain or encoded, beside a change that is added to it. */
import { product } from "../numbers";
import type { TensorType } from "../tensor/dtype";
import { retrace, trace } from "../tensor/program";
import { Tensor } from "../tensor/tensor";
import type { Entry } from "./layout";

/** The part that holds a base that has no parts of its own. */
export const PLAIN_BASE = "base";

export type Parts = Readonly<Record<string, Tensor>>;

/** How a change is stored. Its parts are named unlike those of any base. */
export interface Change {
  parts: Readonly<Record<string, TensorType>>;
  parameters: number;
  /** Out x in, in FP32. It uses only ops that a decoder may. */
  matrix(parts: Parts): Tensor;
}

/** `transposed` is for a model that keeps the weight as in x out. */
export function withChange(entry: Entry, change: Change, transposed = false): Entry {
  const base = entry.encoding ?? {
    parts: { [PLAIN_BASE]: { dtype: entry.dtype, shape: entry.shape } },
    decoder: trace([Tensor.input(PLAIN_BASE).cast("F32")]),
    parameters: product(entry.shape),
  };
  const parts = { ...base.parts, ...change.parts };
  const inputs = Object.fromEntries(Object.keys(parts).map((part) => [part, Tensor.input(part)]));
  const [weight] = retrace(base.decoder, inputs);
  const matrix = change.matrix(inputs);
  const decoder = trace([weight.add(transposed ? matrix.transpose() : matrix)]);
  return {
    dtype: "F32",
    shape: entry.shape,
    encoding: { parts, decoder, parameters: base.parameters + change.parameters },
  };
}
