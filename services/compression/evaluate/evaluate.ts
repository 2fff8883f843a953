import type { Checkpoint } from "../checkpoint/checkpoint";
import { scoreInSlices } from "../inference/score-in-slices";
import { average, scoredTokens } from "../inference/scorer";
import { clamp } from "../numbers";
import type { Progress } from "../progress";
import type { Savepoints } from "../stage/savepoints";
import { divergence } from "../tensor/kernels";
import { type Sample, scoredCount } from "../tensor/sample";
import type { Session } from "../tensor/session";
import type { Tensor } from "../tensor/tensor";
import { type Fingerprint, fingerprintOf } from "./fingerprint";
import { type Interval, mapInterval, ratioInterval } from "./intervals";
import { residualStream, type StreamShift } from "./residual-stream";

/**
 * 95% confidence intervals. `perplexityRatio` is the result's over the original's, on the same
 * text.
 */
export type Intervals = Record<
  "parentPerplexity" | "perplexity" | "perplexityRatio" | "kl" | "esap" | "top1",
  Interval | null
>;

export interface Evaluation {
  parentPerplexity: number;
  perplexity: number;
  kl: number;
  esap: number;
  top1: number;
  intervals: Intervals;
  fingerprint: Fingerprint;
  /** The residual stream's shift after each block. */
  residualStream: StreamShift[];
}

/** Loads a saved checkpoint, and compares it with the original model on held-out samples. */
export async function evaluate(
  session: Session,
  parent: Checkpoint,
  result: Checkpoint,
  samples: readonly Sample[],
  progress: Progress,
  savepoints?: Savepoints,
  rotations: readonly Tensor[] = [],
): Promise<Evaluation> {
  const [model, reference] = [await result.load(session), await parent.load(session)];
  const metrics = { ...divergence(scoredTokens) };
  const sums = await scoreInSlices(
    session,
    { model, reference, samples, metrics, savepoints },
    progress,
  );
  const counts = samples.map(scoredCount);
  const perToken = (totals: number[]): number => average(totals, counts).perToken;
  const perplexityInterval = (totals: number[]): Interval | null =>
    mapInterval(ratioInterval(totals, counts), Math.exp);
  const asShare = (end: number): number => clamp(end, 0, 1);
  return {
    parentPerplexity: Math.exp(perToken(sums.referenceNll)),
    perplexity: Math.exp(perToken(sums.nll)),
    kl: perToken(sums.kl),
    esap: average(sums.esap, counts).perSample,
    top1: perToken(sums.top1),
    intervals: {
      parentPerplexity: perplexityInterval(sums.referenceNll),
      perplexity: perplexityInterval(sums.nll),
      perplexityRatio: perplexityInterval(
        sums.nll.map((total, at) => total - sums.referenceNll[at]),
      ),
      kl: mapInterval(ratioInterval(sums.kl, counts), (end) => Math.max(end, 0)),
      esap: mapInterval(ratioInterval(sums.esap.map((total, at) => total / counts[at])), asShare),
      top1: mapInterval(ratioInterval(sums.top1, counts), asShare),
    },
    fingerprint: await fingerprintOf(session, result),
    residualStream: await residualStream(session, parent, result, samples, rotations),
  };
}
