import { sum } from "../numbers";
import type { Batch } from "./generated/sidecar";

/** A span of tokens includes its start, and not its end. */
export type Span = [start: number, end: number];

export interface Sample {
  tokens: Uint32Array;
  /** The first token whose prediction counts: 1 in plain text, or where the answer starts. */
  firstScored: number;
  /** The later tokens that do not count, such as the turns between an assistant's. */
  unscored?: Span[];
}

/** Bounds the memory of one forward pass. Padding counts. */
export const TOKENS_PER_BATCH = 2048;

export function scoredCount({ tokens, firstScored, unscored = [] }: Sample): number {
  return tokens.length - firstScored - sum(unscored.map(([start, end]) => end - start));
}

export function tokensIn(batches: readonly Batch[]): number {
  return sum(batches.flatMap(({ samples }) => samples.map(({ tokens }) => tokens.length)));
}

/** Groups samples in their order. A sample that is longer than the bound goes alone. */
export function toBatches(
  samples: readonly Sample[],
  bound = TOKENS_PER_BATCH,
  mostSamples = Infinity,
): Batch[] {
  const batches: Batch[] = [];
  let length = 0;
  for (const sample of samples) {
    const tokens = Array.from(sample.tokens);
    const scored = tokens.map((_, position) => position >= sample.firstScored);
    for (const span of sample.unscored ?? []) scored.fill(false, ...span);
    const open = batches.at(-1);
    length = Math.max(length, tokens.length);
    if (open && open.samples.length < mostSamples && (open.samples.length + 1) * length <= bound) {
      open.samples.push({ tokens, scored });
    } else {
      batches.push({ samples: [{ tokens, scored }] });
      length = tokens.length;
    }
  }
  return batches;
}
