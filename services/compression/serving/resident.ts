/** A model that stays in memory, as small as it is stored, for all that are served on it. */
import { bytesOfEntry } from "../formats/storage";
import type { Layout } from "../formats/layout";
import { product, sum } from "../numbers";
import { packedOverlays } from "../quantization/packed-model";
import { isFloat } from "../tensor/dtype";
import { Model } from "../tensor/model";
import type { Session } from "../tensor/session";
import { Batcher } from "./batcher";

export interface Resident {
  layout: Layout;
  model: Model;
  runner: string;
  batcher: Batcher;
}

function narrowTypeOf(layout: Layout): "F16" | "BF16" | undefined {
  const types = new Set([...layout.entries.values()].map(({ dtype }) => dtype).filter(isFloat));
  const [type] = types;
  return types.size === 1 && layout.taps.size === 0 && (type === "F16" || type === "BF16")
    ? type
    : undefined;
}

/** A CPU holds in FP32 whatever its kernels cannot read narrower: experts, and the models that mix types. */
export function residentBytes(layout: Layout, isOnCpu: boolean): number {
  const isNarrow = narrowTypeOf(layout) !== undefined;
  return sum(
    [...layout.entries.values()].map((entry) => {
      const staysAsStored = entry.encoding || !isOnCpu || (isNarrow && entry.shape.length === 2);
      return staysAsStored ? bytesOfEntry(entry) : 4 * product(entry.shape);
    }),
  );
}

export async function openResident(
  session: Session,
  path: string,
  layout: Layout,
): Promise<Resident> {
  const opening = { keepPacked: true, narrowType: narrowTypeOf(layout) };
  const model = await Model.open(session, path, layout.architecture, opening);
  const overlays = await packedOverlays(session, model, layout);
  const { handle } = await session.call("openRunner", {
    scope: session.scope,
    model: model.handle,
    overlays,
  });
  return { layout, model, runner: handle, batcher: new Batcher(session) };
}
