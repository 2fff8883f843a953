/** A result's figures at one of its prepared pruning rates. A stage lists them in `details.rates`. */
export interface RateReport {
  rate: number;
  /** The share of the blocks' weights that the rate removes. */
  achieved: number;
  bytes: number;
  residentBytes: number;
  kl: number;
  esap: number;
  perplexity: number;
  /** Reports of earlier releases lack these two. */
  top1?: number;
  perplexityRatio?: number;
}
