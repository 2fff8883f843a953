/** Tells what a layered checkpoint adds to a weight of its base. */
import { isDeepStrictEqual } from "node:util";
import { ADAPTER_DOWN, ADAPTER_UP, adapterRank, plainAdapter } from "../formats/adapted-weight";
import { withChange, type Change, type Parts } from "../formats/changed-weight";
import type { Layout } from "../formats/layout";
import { halfMatvec } from "../tensor/kernels";
import type { Keeping } from "../tensor/keeper";
import { chosenFactors, type Multiplier } from "./multipliers";
import { PackedAdapter } from "./packed-adapter";
import { PackedDelta } from "./packed-delta";

export interface ServedChange extends Change {
  /** Multiplies by the change alone. */
  multiplier(keeper: Keeping, stored: Parts): Promise<Multiplier>;
}

async function ofPlainAdapter(keeper: Keeping, stored: Parts): Promise<Multiplier> {
  const { up, down } = await keeper.keepNamed({
    up: stored[ADAPTER_UP],
    down: stored[ADAPTER_DOWN],
  });
  return (inputs, choices) =>
    choices ? chosenFactors(inputs, [up, down], choices) : halfMatvec(halfMatvec(inputs, down), up);
}

/** Undefined if it adds nothing, or if its decoder is not one that this release writes. */
export function changeIn(layout: Layout, weight: string): ServedChange | undefined {
  const [entry, base] = [layout.entry(weight), layout.base?.layout.entries.get(weight)];
  if (!entry.encoding || !base) return undefined;
  const linear = layout.asLinear(weight);
  const [shape, rank] = [layout.matrixShape(linear), adapterRank(entry)];
  const candidates: ServedChange[] = [
    ...(rank > 0 ? [{ ...plainAdapter(shape, rank), multiplier: ofPlainAdapter }] : []),
    ...PackedDelta.suggestedBy(entry.encoding, shape),
    ...PackedAdapter.suggestedBy(entry.encoding, shape),
  ];
  return candidates.find(
    (change) =>
      Object.entries(change.parts).every(([part, type]) =>
        isDeepStrictEqual(type, entry.encoding?.parts[part]),
      ) && isDeepStrictEqual(withChange(base, change, linear.transposed).encoding, entry.encoding),
  );
}
