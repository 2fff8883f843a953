/** One record of a file, whatever its format. */
export interface Row {
  /** The row's location for error messages, such as `train.jsonl, line 5`. */
  place: string;
  value: unknown;
  /** What to check in this format if the row lacks a field. */
  hint?: string;
}

/**
 * Gives a value of a typed table as JSON would hold it, with no bigints and no typed arrays. `unwrap`
 * turns a library's own kinds of record into objects.
 */
export function plainValue(given: unknown, unwrap = (value: object): object => value): unknown {
  if (typeof given === "bigint")
    return Number.isSafeInteger(Number(given)) ? Number(given) : String(given);
  // Bytes are an image or a sound, which nothing reads.
  if (typeof given !== "object" || given === null || given instanceof Uint8Array) return given;
  const value = unwrap(given);
  const plain = (one: unknown): unknown => plainValue(one, unwrap);
  if (Symbol.iterator in value) return Array.from(value as Iterable<unknown>, plain);
  return Object.fromEntries(Object.entries(value).map(([name, one]) => [name, plain(one)]));
}
