/** What a model offers to remove, and how much of it a recipe asks for. */
import { InputError } from "../../errors";
import { axisOf, type Axis } from "../../families/family";
import type { Layout } from "../../formats/layout";
import { sum } from "../../numbers";
import { SearchSpace } from "../../search/space";
import type { Settings } from "./options";

type Units = Settings["units"];

export interface PrunableLayer {
  block: number;
  axis: Axis;
  length: number;
  /** A router needs its top-k experts, and an MLP one channel. */
  leastKept: number;
}

export function prunableLayers(layout: Layout, units: Units): PrunableLayer[] {
  return layout.architecture.blocks.flatMap((block, index) => {
    const { mlp } = block;
    if ((mlp.kind === "experts") !== (units === "experts")) return [];
    const axis = axisOf(block);
    const leastKept = mlp.kind === "experts" ? mlp.topK : 1;
    return [{ block: index, axis, length: layout.lengthOf(axis), leastKept }];
  });
}

export function searchSpace(
  layers: readonly PrunableLayer[],
  { sparsity, units, granularity }: Pick<Settings, "sparsity" | "units" | "granularity">,
): SearchSpace {
  if (layers.length === 0) {
    const other = units === "experts" ? "channels" : "experts";
    const lack = units === "experts" ? "no experts" : "no dense MLP to take channels from";
    throw new InputError(`The model has ${lack}. Use units: ${other}.`, "units");
  }
  const sizes = layers.map(({ length }) => length / granularity);
  const caps = layers.map(({ length, leastKept }) =>
    Math.max(0, Math.floor((length - leastKept) / granularity)),
  );
  const budget = Math.round(sparsity * sum(sizes));
  const inAll = `${sum(layers.map(({ length }) => length))} ${units}`;
  const finer = granularity > 1 ? `, or a granularity under ${granularity}` : "";

  if (budget > sum(caps)) {
    const most = Math.floor((1000 * sum(caps)) / sum(sizes)) / 1000;
    const need =
      units === "experts"
        ? `the ${layers[0].leastKept} experts that its router picks for each token (top-k)`
        : "some channels";
    throw new InputError(
      `${sparsity} would remove ${budget * granularity} of ${inAll}, but each layer must keep ` +
        `${need}. Use a sparsity of at most ${most}${finer}.`,
      "sparsity",
    );
  }
  if (budget === 0 && sparsity > 0) {
    const least = Math.ceil(1000 / sum(sizes)) / 1000;
    throw new InputError(
      `${sparsity} of ${inAll} rounds to nothing. Use a sparsity of at least ${least}${finer}.`,
      "sparsity",
    );
  }
  return new SearchSpace(caps, budget, sizes);
}

/** The positions that stay when the `removed` lowest scores go. Of equals, the first goes first. */
export function keptPositions(scores: readonly number[], removed: number): number[] {
  const leastFirst = [...scores.keys()].sort((a, b) => scores[a] - scores[b]);
  return leastFirst.slice(removed).sort((a, b) => a - b);
}
