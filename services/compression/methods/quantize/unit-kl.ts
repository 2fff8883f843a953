import {
  type Estimation,
  klOfChanges,
  type ModuleChanges,
} from "../../algorithms/sensitivity/fisher";
import { linearAt } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { sum } from "../../numbers";
import type { Overlay } from "../../tensor/overlay";

/** Estimates the KL of each change to each unit. A tied embedding adds the LM head's to its own. */
export async function klOfUnits(
  { architecture }: Layout,
  estimation: Estimation,
  units: readonly ModuleChanges[],
): Promise<number[][]> {
  const head = linearAt(architecture.head).module;
  const modules = units.flatMap(({ module: own, changes }, unit) =>
    [...new Set([own, head])]
      .map((module) => {
        const isInside = ({ path }: Overlay): boolean => path.startsWith(`${module}.`);
        return { unit, module, changes: changes.map((overlays) => overlays.filter(isInside)) };
      })
      .filter(({ changes: inside }) => inside[0].length > 0),
  );
  const byModule = await klOfChanges(estimation, modules);
  return units.map(({ changes }, unit) => {
    const own = byModule.filter((_, at) => modules[at].unit === unit);
    return changes.map((_, change) => sum(own.map((curve) => curve[change])));
  });
}
