/** The second moments of what projections read, for the block ahead of a walk. */
import type { Linear } from "../families/family";
import { inputProbe } from "../tensor/overlay";
import { HeldTensor, type Session } from "../tensor/session";
import type { Tensor } from "../tensor/tensor";

/** Of what each matrix of a stack read. A single matrix is a stack of one. */
export interface Moments {
  /** What was measured, summed over the tokens, for each matrix. */
  sums: Tensor;
  tokens: readonly number[];
}

/** Gives them in the order of `linears`. Projections that share their input are measured once. */
export async function momentsAhead(
  session: Session,
  walk: string,
  linears: readonly Linear[],
  measure: (rows: Tensor) => Tensor = (rows) => rows.gram(),
): Promise<Moments[]> {
  const siteOf = ({ weight, sharesInputWith }: Linear): string => sharesInputWith ?? weight;
  const sites = [...new Set(linears.map(siteOf))];
  const probes = sites.map((site) =>
    inputProbe(site, "sum", (rows, positions) => [measure(rows), positions.onesLike().sum()]),
  );
  const { handles } = await session.call("observeAhead", { scope: session.scope, walk, probes });
  const held = handles.map((handle) => new HeldTensor(handle));
  const counts = await session.fetch(sites.map((_, at) => held[2 * at + 1]));
  return linears.map((linear) => {
    const at = sites.indexOf(siteOf(linear));
    const sums = held[2 * at];
    return { sums: linear.isStack ? sums : sums.unsqueeze(0), tokens: counts[at].values };
  });
}
