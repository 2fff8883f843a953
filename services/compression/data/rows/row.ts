/** One record of a file, whatever its format. */
export interface Row {
  /** The row's location for error messages, such as `train.jsonl, line 5`. */
  place: string;
  value: unknown;
}

/** Gives a value of a typed table as JSON would hold it, with no bigints and no typed arrays. */
export function plainValue(value: unknown): unknown {
  if (typeof value === "bigint")
    return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
  // Bytes are an image or a sound, which nothing reads.
  if (typeof value !== "object" || value === null || value instanceof Uint8Array) return value;
  if (Symbol.iterator in value) return Array.from(value as Iterable<unknown>, plainValue);
  return Object.fromEntries(Object.entries(value).map(([name, one]) => [name, plainValue(one)]));
}
