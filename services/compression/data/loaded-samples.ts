/** Collects a source's samples, and counts what they lack. */
import type { Sample } from "../tensor/sample";

/** What can happen to a record or a window on its way to a sample. */
export type Note =
  /** It was truncated to the sequence length. */
  | "cut"
  /** It is a conversation, and was written as plain text because the model has no chat template. */
  | "untemplated"
  /** Parts of it that the chat template does not write were moved into the text of its turns. */
  | "rewritten"
  /** Parts of it are not in its sample, such as images or the reasoning of earlier turns. */
  | "incomplete"
  /** The job is evaluated on it, so it gave no sample. */
  | "evaluated"
  /** It has no token to score, and gave no sample. */
  | "unscored";

export type NoteCounts = Partial<Record<Note, number>>;

/** What became of one record or window. */
export interface Outcome {
  sample?: Sample;
  notes: Note[];
}

export interface LoadedSamples {
  samples: Sample[];
  notes: NoteCounts;
}

/** Reads the source once, and gives the outcome of each index. */
type Pass = (indices: ReadonlySet<number>) => Promise<Map<number, Outcome>>;

/** Each further pass tries this many times more, so that few passes are ever needed. */
const GROWTH = 4;

function nextOf(order: Iterator<number>, count: number): Set<number> {
  const indices = new Set<number>();
  while (indices.size < count) {
    const next = order.next();
    if (next.done) break;
    indices.add(next.value);
  }
  return indices;
}

/** Takes samples in the given order. An index that gives none is replaced by a later one. */
export async function takeInOrder(
  order: Iterator<number>,
  wanted: number,
  pass: Pass,
): Promise<LoadedSamples> {
  const loaded: LoadedSamples = { samples: [], notes: {} };
  for (let surplus = 1; loaded.samples.length < wanted; surplus *= GROWTH) {
    const indices = nextOf(order, surplus * (wanted - loaded.samples.length));
    if (indices.size === 0) break;
    const outcomes = await pass(indices);
    for (const index of indices) {
      const { sample, notes = [] } = outcomes.get(index) ?? {};
      for (const note of notes) loaded.notes[note] = (loaded.notes[note] ?? 0) + 1;
      if (sample && loaded.samples.push(sample) === wanted) break;
    }
  }
  return loaded;
}

export function sumOfNotes(all: readonly NoteCounts[]): NoteCounts {
  const total: NoteCounts = {};
  for (const [note, count] of all.flatMap((one) => Object.entries(one) as [Note, number][]))
    total[note] = (total[note] ?? 0) + count;
  return total;
}
