/** One way in which `auto` may use a method. The method's `plan` may still refuse any of it. */
export interface Candidates {
  method: string;
  /** The candidates' options, from the mildest to those that leave the fewest bytes. */
  options: readonly object[];
  /** Options for a proxy trial, which give about the same size in far less time. */
  proxy?: object;
  /** Whether the method trains, so that more training steps give a better result. */
  trains?: boolean;
  /** Whether even a proxy trial is slow. Such a method is tried late, and alone. */
  isSlow?: boolean;
  /** Of the lists that are not slow, one with this mark ends in the smallest result. */
  isSmallest?: boolean;
}

/** A pipeline has at most one stage of each role, in this order. */
export type Role = "reduces" | "quantizes" | "recovers";

/** Gives candidates of rising sparsity, each with these other options. */
export function sparsities(options: object = {}): object[] {
  return [1, 2, 3, 4, 5, 6, 7].map((eighths) => ({ sparsity: eighths / 8, ...options }));
}
