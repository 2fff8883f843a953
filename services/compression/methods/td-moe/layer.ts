/** Factors the experts of one layer. */
import { type Ranks, tuckerValues } from "../../algorithms/decomposition/tucker";
import type { RewrittenBlock } from "../../algorithms/sequential/sequential-pass";
import type { Checkpoint } from "../../checkpoint/checkpoint";
import { matrixRows } from "../../checkpoint/matrices";
import type { Entry } from "../../encodings/encoding";
import { layerName } from "../../families/architecture";
import { sum } from "../../numbers";
import type { Session } from "../../tensor/session";
import type { Tensor } from "../../tensor/tensor";
import type { FactoredExperts } from "./factored-experts";
import { fitWeighted } from "./fit";
import type { Settings } from "./options";
import { candidatesWithin } from "./ranks";

/** The result of factoring one projection of all a layer's experts. */
export interface Factored {
  block: number;
  name: string;
  ranks: Ranks;
  values: number;
  /** The plan allowed the tensor this many values. */
  planned: number;
  error: number;
}

export interface MeasuredExperts {
  experts: FactoredExperts;
  /** Each piece may hold as many values as these ranks do. */
  planned: readonly Ranks[];
  /** The input covariance and each piece's output covariance are set if the weighting uses them. */
  inputs?: Tensor;
  outputs?: readonly Tensor[];
}

/** Ranks are integers, so each tensor passes its unused budget on to the next. */
function candidatesFor(
  shape: readonly number[],
  planned: Ranks,
  earlier: readonly Factored[],
  settings: Settings,
): Ranks[] {
  if (settings.ranks || settings.rankRule === "paper") return [planned];
  const spare = sum(earlier.map((one) => one.planned - one.values));
  return candidatesWithin(shape, tuckerValues(shape, planned) + spare, settings.expertAxis);
}

/** `earlier` holds the results of each earlier block. */
export async function factorLayer(
  session: Session,
  input: Checkpoint,
  expertTensors: readonly MeasuredExperts[],
  earlier: readonly Factored[][],
  settings: Settings,
): Promise<RewrittenBlock<Factored[]>> {
  const contents = new Map<string, Record<string, Tensor>>();
  const entries: [string, Entry][] = [];
  const figures: Factored[] = [];
  for (const measured of expertTensors) {
    const { experts, planned, inputs, outputs } = measured;
    const { shape, linear, pieces } = experts;
    const inByOut = matrixRows(input, linear)(0, shape[0]).transpose();
    const parts: Record<string, Tensor> = {};
    for (const [piece, name] of pieces.entries()) {
      const weights = experts.outputsOf(piece, inByOut).transpose();
      const candidates = candidatesFor(
        shape,
        planned[piece],
        [...earlier.flat(), ...figures],
        settings,
      );
      const covariances = { inputs, outputs: outputs?.[piece] };
      const { ranks, error } = await session.nested(async (inner) => {
        const fitted = await fitWeighted(inner, weights, shape, candidates, covariances, settings);
        Object.assign(parts, await session.keepNamed(experts.parts(piece, fitted)));
        return fitted;
      });
      figures.push({
        block: earlier.length,
        name: linear.joins ? name : layerName(linear).replace(/.*\.|_proj$/g, ""),
        ranks,
        values: tuckerValues(shape, ranks),
        planned: tuckerValues(shape, planned[piece]),
        error,
      });
    }
    contents.set(linear.weight, parts);
    entries.push([
      linear.weight,
      experts.entry(figures.slice(-pieces.length).map(({ ranks }) => ranks)),
    ]);
  }
  return { contents, entries, figures };
}
