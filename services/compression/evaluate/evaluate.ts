import type { Sample } from "../data/sample";
import type { Checkpoint } from "../formats/checkpoint";
import type { Progress } from "../progress";
import { divergence } from "../tensor/kernels";
import type { Model } from "../tensor/model";
import type { Session } from "../tensor/session";
import { scoredTokens, Scorer } from "./scorer";

/** A few of the evaluated logits, by which a user can tell that their load is the same model. */
export interface Fingerprint {
  tokens: number[];
  /** The largest logit at each position, and that of the token which follows, but for the last. */
  topLogits: number[];
  nextTokenLogits: number[];
}

export interface Evaluation {
  parentPerplexity: number;
  perplexity: number;
  kl: number;
  esap: number;
  top1: number;
  fingerprint: Fingerprint;
}

const FINGERPRINT_TOKENS = 9;

async function fingerprintOf(session: Session, model: Model, sample: Sample): Promise<Fingerprint> {
  const tokens = sample.tokens.slice(0, FINGERPRINT_TOKENS);
  // A scorer sums over a sample, so each position is a sample of its own.
  const prefixes = Array.from(tokens.slice(1), (_, index) => ({
    tokens: tokens.slice(0, index + 2),
    firstScored: index + 1,
  }));
  const { logits, targets } = scoredTokens;
  const metrics = { top: logits.max(-1), next: logits.gather(-1, targets.unsqueeze(1)).flatten() };
  const scorer = await Scorer.open(session, model, prefixes);
  const [{ top, next }] = await scorer.score(model, [[]], metrics);
  return { tokens: [...tokens], topLogits: top.sums, nextTokenLogits: next.sums };
}

/** Loads a saved checkpoint, and judges it against its parent on held-out samples. */
export async function evaluate(
  session: Session,
  parent: Checkpoint,
  result: Checkpoint,
  samples: readonly Sample[],
  progress: Progress,
): Promise<Evaluation> {
  const model = await result.load(session);
  const scorer = await Scorer.open(session, await parent.load(session), samples);
  const [figures] = await scorer.score(model, [[]], { ...divergence(scoredTokens) }, progress);
  if (!Number.isFinite(figures.kl.perToken + figures.nll.perToken)) {
    throw new Error("The model's logits on the evaluation data are not finite.");
  }
  return {
    parentPerplexity: Math.exp(figures.referenceNll.perToken),
    perplexity: Math.exp(figures.nll.perToken),
    kl: figures.kl.perToken,
    esap: figures.esap.perSample,
    top1: figures.top1.perToken,
    fingerprint: await fingerprintOf(session, model, samples[0]),
  };
}
