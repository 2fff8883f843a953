/** How much of what tuning gained survives in a compressed delta or adapter. */
import type { Checkpoint } from "../checkpoint/checkpoint";
import { scoredTokens, Scorer } from "../inference/scorer";
import type { Review } from "../stage/method";
import { percent } from "../stage/wording";
import { divergence } from "../tensor/kernels";
import type { Overlay } from "../tensor/overlay";

const MOST_SAMPLES = 128;
/** A gain of fewer nats per token than this is noise, so no share of it is reported. */
const LEAST_GAIN = 1e-3;

export interface Variant {
  checkpoint: Checkpoint;
  overlays?: Overlay[];
}

/** Losses are cross-entropies, in nats per token of held-out text. */
export interface Gain {
  baseLoss: number;
  tunedLoss: number;
  resultLoss: number;
  /** The share of the gain that the result keeps, or null if tuning gained nothing on this text. */
  gainKept: number | null;
  /** KL(tuned || result). */
  kl: number;
}

export async function measureGain(
  { session, result, heldOut }: Review,
  base: Variant,
  tuned: Variant,
): Promise<Gain> {
  const scorer = await Scorer.open(
    session,
    await result.load(session),
    heldOut.slice(0, MOST_SAMPLES),
  );
  // The scorer's reference is the result, so the two trade places.
  const { logits, reference, targets } = scoredTokens;
  const { kl, nll, referenceNll } = divergence({ logits: reference, reference: logits, targets });

  const beside = ({ checkpoint, overlays = [] }: Variant) =>
    session.nested(async (inner) => {
      const model = await checkpoint.load(inner);
      const [scores] = await scorer.score(model, [overlays], { kl, nll, referenceNll });
      return {
        kl: scores.kl.perToken,
        own: scores.referenceNll.perToken,
        result: scores.nll.perToken,
      };
    });
  const [before, after] = [await beside(base), await beside(tuned)];
  const gain = before.own - after.own;
  return {
    baseLoss: before.own,
    tunedLoss: after.own,
    resultLoss: after.result,
    gainKept: gain > LEAST_GAIN ? (before.own - after.result) / gain : null,
    kl: after.kl,
  };
}

/** Adds a sentence on the share of the gain that is kept, if there was a gain. */
export function withGain(sentence: string, gain?: Gain): string {
  const kept = gain?.gainKept ?? null;
  return kept === null
    ? sentence
    : `${sentence} It keeps ${percent(kept)} of what the tuning gained on held-out text.`;
}
