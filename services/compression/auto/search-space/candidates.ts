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
