import type { Checkpoint } from "../checkpoint/checkpoint";
import { tokenizerOf } from "../data/tokenizer";
import { scoredTokens, Scorer } from "../inference/scorer";
import type { Session } from "../tensor/session";

/** A few of the evaluated model's logits, by which a user can tell that their load is the same model. */
export interface Fingerprint {
  /** The tokens are the first of this text. Earlier releases took them from the evaluation data. */
  text?: string;
  tokens: number[];
  /** The largest logit at each position except the last, and the next token's logit there. */
  topLogits: number[];
  nextTokenLogits: number[];
}

/** A report is published with its model, so it holds nothing of the user's own text. */
const TEXT = "The old mill stood by the river, and its wheel turned all day long.";
const TOKENS = 9;

export async function logitsAt(
  session: Session,
  checkpoint: Checkpoint,
  tokens: number[],
): Promise<Fingerprint> {
  // A scorer sums over a sample, so each position is a sample of its own.
  const prefixes = tokens.slice(1).map((_, index) => ({
    tokens: Uint32Array.from(tokens.slice(0, index + 2)),
    firstScored: index + 1,
  }));
  const { logits, targets } = scoredTokens;
  const metrics = { top: logits.max(-1), next: logits.gather(-1, targets.unsqueeze(1)).flatten() };
  const scorer = await Scorer.open(session, undefined, prefixes);
  const [{ top, next }] = await scorer.score(await checkpoint.load(session), [[]], metrics);
  return { tokens, topLogits: top.sums, nextTokenLogits: next.sums };
}

export async function fingerprintOf(
  session: Session,
  checkpoint: Checkpoint,
): Promise<Fingerprint> {
  const { vocabulary, architecture } = checkpoint.layout;
  const [all] = (await tokenizerOf(session, checkpoint.path)([TEXT], true)).tokens;
  const known = all.filter((token) => token < vocabulary);
  const tokens = known.slice(0, Math.min(TOKENS, architecture.positions));
  return { text: TEXT, ...(await logitsAt(session, checkpoint, tokens)) };
}
