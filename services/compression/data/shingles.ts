/** Finds the passages that texts share, by hashing every run of characters of one length. */

const SHINGLE_CHARACTERS = 32;
/** Past this many hashes, every second one is dropped, on both sides of the comparison. */
const MAX_HASHES = 2 ** 20;
/** A text is taken for a copy when this share of its shingles is known. */
const COPIED_SHARE = 0.9;
/** This many shingles in a row, which are about two sentences, make a shared passage. */
const PASSAGE_SHINGLES = 96;
const MULTIPLIER = 0x01000193;

/** Calls `visit` with a rolling hash of each run of `size` characters, and with the run's start. */
export function forEachRun(
  text: string,
  size: number,
  visit: (hash: number, start: number) => void,
): void {
  let [hash, leaving] = [0, 1];
  for (let at = 0; at < size; at++) leaving = Math.imul(leaving, MULTIPLIER);
  for (let at = 0; at < text.length; at++) {
    hash = (Math.imul(hash, MULTIPLIER) + text.charCodeAt(at)) | 0;
    if (at >= size) hash = (hash - Math.imul(text.charCodeAt(at - size), leaving)) | 0;
    // The shift mixes the high bits into the low ones, which decide what is sampled.
    if (at >= size - 1) visit(hash ^ (hash >>> 15), at - size + 1);
  }
}

export class Shingles {
  /** Tells for each hash whether it occurred only once. */
  private readonly isUnique = new Map<number, boolean>();
  private sampledOneIn = 1;
  private lastEnd = "";

  /** Each text continues the one before it, as consecutive windows do. */
  add(text: string): void {
    const joined = this.lastEnd + text;
    this.lastEnd = joined.slice(1 - SHINGLE_CHARACTERS);
    forEachRun(joined, SHINGLE_CHARACTERS, (hash) => {
      if (hash % this.sampledOneIn !== 0) return;
      this.isUnique.set(hash, !this.isUnique.has(hash));
      if (this.isUnique.size > MAX_HASHES) this.thinOut();
    });
  }

  private thinOut(): void {
    this.sampledOneIn *= 2;
    for (const hash of this.isUnique.keys()) {
      if (hash % this.sampledOneIn !== 0) this.isUnique.delete(hash);
    }
  }

  /** A passage that recurs, such as a licence or a system prompt, does not count by itself. */
  overlaps(text: string): boolean {
    if (this.isUnique.size === 0) return false;
    let [all, known, run, longestRun] = [0, 0, 0, 0];
    forEachRun(text, SHINGLE_CHARACTERS, (hash) => {
      if (hash % this.sampledOneIn !== 0) return;
      const isUnique = this.isUnique.get(hash);
      all++;
      if (isUnique !== undefined) known++;
      run = isUnique === undefined ? 0 : run + Number(isUnique);
      longestRun = Math.max(longestRun, run);
    });
    const isCopy = known > 0 && known >= COPIED_SHARE * all;
    return isCopy || (longestRun > 1 && longestRun * this.sampledOneIn >= PASSAGE_SHINGLES);
  }
}
