/** One record of a file, whatever its format. */
export interface Row {
  /** For errors, such as `train.jsonl, line 5`. */
  place: string;
  value: unknown;
}
