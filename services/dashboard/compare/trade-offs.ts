/** Which results are worth having: those that no other beats in both size and quality. */
import type { Job, Recipe, Report } from "../../api";
import { MEANINGS } from "../../compression/recipe/outcome";
import { isSound } from "../../compression/recipe/verdict";

export interface Measure {
  label: string;
  meaning: string;
  isLowerBetter: boolean;
  of(report: Report): number;
}

export const MEASURES: Record<string, Measure> = {
  kl: {
    label: "KL to the original",
    meaning: MEANINGS.kl,
    isLowerBetter: true,
    of: ({ result }) => result.kl,
  },
  perplexity: {
    label: "Perplexity",
    meaning: MEANINGS.perplexity,
    isLowerBetter: true,
    of: ({ result }) => result.perplexity,
  },
  esap: {
    label: "ESAP",
    meaning: MEANINGS.esap,
    isLowerBetter: false,
    of: ({ result }) => result.esap,
  },
  top1: {
    label: "Same top token",
    meaning: MEANINGS.top1,
    isLowerBetter: false,
    of: ({ result }) => result.top1,
  },
};

export interface TradeOff {
  job: Job;
  bytes: number;
  quality: number;
  /** Figures can be compared only where this is the same. */
  evaluation: string;
  /** A damaged or failed result is never best, and neither is one without a rival. */
  isBest: boolean;
}

type Spec = NonNullable<Recipe["data"]["evaluation"]>;

/** With no source of its own, evaluation reads the end of the main text, or else generated text. */
function evaluatedSpec({ data }: Recipe): Spec | undefined {
  const specs = [data.evaluation, data.calibration, data.training, data.search];
  return specs.find((spec) => spec?.source ?? spec?.mix);
}

/** `source` is a mix's first source or, for generated text, the original model. */
export function evaluationOf(recipe: Recipe): { source: string; extent: string } {
  const { evaluation } = recipe.data;
  const spec = evaluatedSpec(recipe);
  const notes = [
    spec?.mix && `mixed with ${spec.mix.length - 1} more`,
    spec?.split,
    spec !== evaluation && (spec ? "held out" : "its own text"),
    `${evaluation?.samples} samples of ${evaluation?.length}`,
  ];
  const source = spec?.source ?? spec?.mix?.[0].source ?? recipe.model;
  return { source, extent: notes.filter(Boolean).join(", ") };
}

export function evaluationKey({ recipe }: Job): string {
  const spec = evaluatedSpec(recipe);
  const reading = spec ? [spec.subset, spec.fields, spec.join, spec.mix] : recipe.seed;
  return JSON.stringify([evaluationOf(recipe), reading]);
}

/** Groups jobs by their evaluation text, with the largest group first. */
export function byEvaluation(jobs: readonly Job[]): [key: string, jobs: Job[]][] {
  const groups = new Map<string, Job[]>();
  for (const job of jobs) {
    const key = evaluationKey(job);
    groups.set(key, [...(groups.get(key) ?? []), job]);
  }
  return [...groups].sort(([, a], [, b]) => b.length - a.length);
}

/** Gives the results with the smallest first. */
export function tradeOffs(jobs: readonly Job[], measure: Measure): TradeOff[] {
  const points = jobs.flatMap((job) => {
    if (!job.report) return [];
    const quality = measure.of(job.report);
    return { job, bytes: job.report.result.bytes, quality, evaluation: evaluationKey(job) };
  });
  type Point = (typeof points)[number];
  const loss = ({ quality }: Point): number => (measure.isLowerBetter ? quality : -quality);
  const beats = (a: Point, b: Point): boolean =>
    a.bytes <= b.bytes && loss(a) <= loss(b) && (a.bytes < b.bytes || loss(a) < loss(b));

  const counts = ({ job }: Point): boolean => job.report !== null && isSound(job.report);
  function isBest(point: Point): boolean {
    const rivals = points.filter(
      (other) => other !== point && other.evaluation === point.evaluation,
    );
    return (
      rivals.length > 0 &&
      counts(point) &&
      !rivals.some((other) => counts(other) && beats(other, point))
    );
  }
  return points
    .sort((a, b) => a.bytes - b.bytes || loss(a) - loss(b))
    .map((point) => ({ ...point, isBest: isBest(point) }));
}
