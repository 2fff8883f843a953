/** Which results are worth having: those that no other beats in both size and quality. */
import type { Job, Recipe, Report } from "../../api";

export interface Measure {
  label: string;
  isLowerBetter: boolean;
  of(report: Report): number;
}

export const MEASURES: Record<string, Measure> = {
  kl: { label: "KL to the parent", isLowerBetter: true, of: ({ result }) => result.kl },
  perplexity: { label: "Perplexity", isLowerBetter: true, of: ({ result }) => result.perplexity },
  esap: { label: "ESAP", isLowerBetter: false, of: ({ result }) => result.esap },
  top1: { label: "Same top token", isLowerBetter: false, of: ({ result }) => result.top1 },
};

export interface TradeOff {
  job: Job;
  bytes: number;
  quality: number;
  /** Figures can be compared only where this is the same. */
  evaluation: string;
  isBest: boolean;
}

/** With no source of its own, evaluation reads the end of the main text. */
export function evaluationOf({ data }: Recipe): { source: string; extent: string } {
  const { source, samples, length } = data.evaluation ?? {};
  const main = data.calibration?.source ?? data.training?.source ?? data.search?.source ?? "";
  const extent = `${source ? "" : "held out, "}${samples} samples of ${length}`;
  return { source: source ?? main, extent };
}

export function evaluationKey({ recipe }: Job): string {
  const { source, extent } = evaluationOf(recipe);
  return `${source} ${extent}`;
}

/** Smallest first. */
export function tradeOffs(jobs: readonly Job[], measure: Measure): TradeOff[] {
  const points = jobs.flatMap((job) => {
    if (!job.report) return [];
    const quality = measure.of(job.report);
    return { job, bytes: job.report.result.bytes, quality, evaluation: evaluationKey(job) };
  });
  type Point = (typeof points)[number];
  const loss = ({ quality }: Point): number => (measure.isLowerBetter ? quality : -quality);
  const beats = (a: Point, b: Point): boolean =>
    a.evaluation === b.evaluation &&
    a.bytes <= b.bytes &&
    loss(a) <= loss(b) &&
    (a.bytes < b.bytes || loss(a) < loss(b));

  return points
    .sort((a, b) => a.bytes - b.bytes || loss(a) - loss(b))
    .map((point) => ({ ...point, isBest: !points.some((other) => beats(other, point)) }));
}
