/** Statistics of the activations that the projections of a sequential pass's next block read. */
import type { Linear } from "../../families/architecture";
import {
  gramObserver,
  inputObserver,
  type Observer,
  pooled,
  type Reduction,
} from "../../tensor/overlay";
import { HeldTensor, type Session } from "../../tensor/session";
import { Tensor } from "../../tensor/tensor";

/**
 * Each statistic has a first axis for the experts of an expert tensor, of length 1 for a plain
 * matrix.
 */
export interface Measured {
  values: Tensor[];
  tokens: readonly number[];
}

function inputOf({ weight, sharesInputWith }: Linear): string {
  return sharesInputWith ?? weight;
}

/** The observers of one input give its count of rows first, and then its statistics. */
async function observeInputs(
  session: Session,
  sequentialPass: string,
  linears: readonly Linear[],
  observersOf: (path: string) => Observer[],
  advances: boolean,
): Promise<Measured[]> {
  const paths = [...new Set(linears.map(inputOf))];
  if (paths.length === 0 && !advances) return [];
  const { handles } = await session.call("observeAhead", {
    scope: session.scope,
    sequentialPass,
    observers: paths.flatMap(observersOf),
    advances,
  });
  const held = handles.map((handle) => new HeldTensor(handle));
  const each = held.length / paths.length;
  const counts = await session.fetch(paths.map((_, at) => held[at * each]));
  return linears.map((linear) => {
    const at = paths.indexOf(inputOf(linear));
    return { values: held.slice(at * each + 1, (at + 1) * each), tokens: counts[at].values };
  });
}

/**
 * Gives the statistics in the order of `linears`. Projections that share their input are measured once. With
 * `advances`, the pass also moves on to the next block.
 */
export async function measureNextBlock(
  session: Session,
  sequentialPass: string,
  linears: readonly Linear[],
  reduction: Reduction,
  measure: (rows: Tensor, positions: Tensor) => Tensor[],
  advances = false,
): Promise<Measured[]> {
  const observersOf = (path: string): Observer[] => [
    pooled(inputObserver(path, "sum", () => [Tensor.input("counts")])),
    inputObserver(path, reduction, measure),
  ];
  const measured = await observeInputs(session, sequentialPass, linears, observersOf, advances);
  return measured.map(({ values, tokens }, at) => ({
    values: linears[at].isExpertTensor ? values : values.map((one) => one.unsqueeze(0)),
    tokens,
  }));
}

export interface Hessians {
  /** Matrices x in x in. The Hessian H = XᵀX is `halfH + halfHᵀ`, which takes half the work to add up. */
  halfH: Tensor;
  /** Matrices x out x out, in the same form. The loss is then tr(G ΔW H ΔWᵀ), and otherwise G is I. */
  halfG?: Tensor;
  tokens: readonly number[];
}

export async function hessiansOfNextBlock(
  session: Session,
  sequentialPass: string,
  linears: readonly Linear[],
  advances = false,
): Promise<Hessians[]> {
  const observersOf = (path: string): Observer[] => [gramObserver(path)];
  const measured = await observeInputs(session, sequentialPass, linears, observersOf, advances);
  return measured.map(({ values: [halfH], tokens }) => ({ halfH, tokens }));
}

/** Groups the positions of the projections that share a Hessian. */
export function byHessian(hessians: readonly Hessians[]): number[][] {
  const distinct = [...new Set(hessians.map(({ halfH }) => halfH))];
  return distinct.map((one) => [...hessians.keys()].filter((at) => hessians[at].halfH === one));
}
