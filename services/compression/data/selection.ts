/** Which records or windows of a source a role takes, and in which order. */
import { Random } from "../random";
import type { Screen } from "./evaluated-text";

/** What one role takes from a data file. */
export interface Selection {
  /** The range that the role may read, in records or in characters. `end` is not included. */
  start: number;
  end: number;
  /** Narrows a range of records to the held-out ones, or to the rest. */
  part?: "held-out" | "rest";
  /** Draws the samples from the whole range. Without a seed, the range is read from its start. */
  seed?: number;
  /** Whether the chat template is used. If this is not set, only conversations use it. */
  chat?: boolean;
  samples: number | "all";
  length: number;
  screen?: Screen;
}

export type Range = Omit<Selection, "samples" | "length" | "screen">;

export const HELD_OUT_ONE_IN = 10;
/** Multiplying by this odd number scatters consecutive numbers, so no period in a file is followed. */
const SCATTER = 0x9e3779b1;

/**
 * One record of every ten is held out, so that a sorted file has every topic on both sides. The
 * recipe's seed plays no part, so jobs with other seeds are evaluated on the same records.
 */
export function isInPart(index: number, { end, part }: Range): boolean {
  if (!part) return true;
  const first = index - (index % HELD_OUT_ONE_IN);
  const heldOut =
    first + ((Math.imul(first + 1, SCATTER) >>> 16) % Math.min(HELD_OUT_ONE_IN, end - first));
  return (index === heldOut) === (part === "held-out");
}

/** Yields the numbers below `count`, shuffled if there is a seed. It holds only what it has moved. */
export function* drawOrder(count: number, seed?: number): Generator<number> {
  const random = seed === undefined ? undefined : new Random(seed, "samples");
  const moved = new Map<number, number>();
  for (let next = 0; next < count; next++) {
    const chosen = random?.integer(next, count - 1) ?? next;
    yield moved.get(chosen) ?? chosen;
    moved.set(chosen, moved.get(next) ?? next);
    moved.delete(next);
  }
}

/** Yields the indices of a range's records, in the order in which they are taken. */
export function* recordOrder(range: Range): Generator<number> {
  for (const offset of drawOrder(range.end - range.start, range.seed)) {
    if (isInPart(range.start + offset, range)) yield range.start + offset;
  }
}
