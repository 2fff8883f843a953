/**
 * Interleaves several sources, so that every prefix of the samples follows the sources' weights.
 */
import { argMax } from "../numbers";
import { type LoadedSamples, sumOfNotes } from "./loaded-samples";

export interface Ingredient {
  weight: number;
  load(samples: number): Promise<LoadedSamples>;
}

export interface Mixed extends LoadedSamples {
  /** How many samples each source gave. */
  counts: number[];
  /** The source that ran out, which ended the mix. */
  exhausted?: number;
}

/** The source of each sample in turn, until there are enough or the next source has no more. */
function mixingOrder(
  weights: readonly number[],
  total: number,
  available: readonly number[] = [],
): { order: number[]; counts: number[]; exhausted?: number } {
  const counts = weights.map(() => 0);
  const order: number[] = [];
  while (order.length < total) {
    const next = argMax(weights.map((weight, at) => weight / (counts[at] + 0.5)));
    if (counts[next] === available[next]) return { order, counts, exhausted: next };
    counts[next]++;
    order.push(next);
  }
  return { order, counts };
}

/** A source that is all evaluated does not end the mix, which goes on without it. */
function withEmptySource(others: Mixed, at: number, { notes }: LoadedSamples): Mixed {
  const { samples, counts, exhausted } = others;
  return {
    samples,
    notes: sumOfNotes([others.notes, notes]),
    counts: counts.toSpliced(at, 0, 0),
    exhausted: exhausted !== undefined && exhausted >= at ? exhausted + 1 : exhausted,
  };
}

export async function loadMix(ingredients: readonly Ingredient[], total: number): Promise<Mixed> {
  if (ingredients.length === 1) {
    const only = await ingredients[0].load(total);
    return { ...only, counts: [only.samples.length] };
  }
  const weights = ingredients.map(({ weight }) => weight);
  const loaded: LoadedSamples[] = [];
  const loadFrom = (at: number, count: number): Promise<LoadedSamples> =>
    count > 0 ? ingredients[at].load(count) : Promise.resolve({ samples: [], notes: {} });
  for (const [at, count] of mixingOrder(weights, total).counts.entries())
    loaded.push(await loadFrom(at, count));

  const emptied = loaded.findIndex(({ samples, notes }) => samples.length === 0 && notes.evaluated);
  if (emptied >= 0) {
    const others = await loadMix(ingredients.toSpliced(emptied, 1), total);
    return withEmptySource(others, emptied, loaded[emptied]);
  }

  const { order, counts, exhausted } = mixingOrder(
    weights,
    total,
    loaded.map(({ samples }) => samples.length),
  );
  for (const [at, { samples, notes }] of loaded.entries()) {
    // Only the samples that are used are counted in the notes.
    if (Object.keys(notes).length > 0 && samples.length > counts[at])
      loaded[at] = await loadFrom(at, counts[at]);
  }
  const taken = weights.map(() => 0);
  return {
    samples: order.map((at) => loaded[at].samples[taken[at]++]),
    notes: sumOfNotes(loaded.map(({ notes }) => notes)),
    counts,
    exhausted,
  };
}
