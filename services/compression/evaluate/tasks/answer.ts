/** Has a model answer a task's questions by the likelihood of each choice. */
import type { Checkpoint } from "../../checkpoint/checkpoint";
import { sharedStart } from "../../data/chat-turns";
import { encodePrompts } from "../../data/prompts";
import { tokenizerOf } from "../../data/tokenizer";
import { scoreInSlices } from "../../inference/score-in-slices";
import { scoredTokens } from "../../inference/scorer";
import { argMax, range } from "../../numbers";
import type { Progress } from "../../progress";
import type { Savepoints } from "../../stage/savepoints";
import { type Sample, TOKENS_PER_BATCH } from "../../tensor/sample";
import type { Session } from "../../tensor/session";
import type { Item } from "./items";

/**
 * Each list has an entry for each question. `isRight` picks a choice by its log-likelihood, and
 * `isRightByLength` by that per character.
 */
export interface Answers {
  isRight: boolean[];
  isRightByLength: boolean[];
  /** The negative log-likelihood of the right answer, in nats. */
  loss: number[];
}

const ITEMS_PER_CALL = 256;
/** This is far more text than a sample holds. */
const MAX_CHARACTERS = 2 ** 16;

/** A sample that is too long loses its start. */
async function samplesOf(
  session: Session,
  checkpoint: Checkpoint,
  items: readonly Item[],
): Promise<Sample[]> {
  const tokenize = tokenizerOf(session, checkpoint.path);
  const length = Math.min(checkpoint.layout.architecture.positions, TOKENS_PER_BATCH);
  const samples: Sample[] = [];
  for (let first = 0; first < items.length; first += ITEMS_PER_CALL) {
    const pairs = items
      .slice(first, first + ITEMS_PER_CALL)
      .flatMap(({ context, choices, separator = " " }) => {
        const lead = context.slice(-MAX_CHARACTERS);
        return choices.flatMap((choice) => [
          lead.trimEnd(),
          `${lead}${separator}${choice.slice(0, MAX_CHARACTERS)}`,
        ]);
      });
    const { tokens, endOfText = 0 } = await encodePrompts(tokenize, pairs);
    for (let at = 0; at < tokens.length; at += 2) {
      const shared = sharedStart(tokens[at], tokens[at + 1]);
      // Something must come before the first token that is scored, and there must be one.
      const whole = shared > 0 ? tokens[at + 1] : [endOfText, ...tokens[at + 1]];
      const scored = Math.max(tokens[at + 1].length - shared, 1);
      const kept = Uint32Array.from(whole.slice(-length));
      samples.push({ tokens: kept, firstScored: Math.max(kept.length - scored, 1) });
    }
  }
  return samples;
}

export async function answerItems(
  session: Session,
  checkpoint: Checkpoint,
  items: readonly Item[],
  progress: Progress,
  savepoints?: Savepoints,
): Promise<Answers> {
  const samples = await samplesOf(session, checkpoint, items);
  // Samples of like length need little padding.
  const order = range(samples.length).sort(
    (a, b) => samples[a].tokens.length - samples[b].tokens.length,
  );
  const { logits, targets } = scoredTokens;
  const metrics = {
    loss: logits.crossEntropy(targets),
    misses: logits.argMax(-1).equal(targets).cast("F32").neg().add(1),
  };
  const model = await checkpoint.load(session);
  const sorted = order.map((at) => samples[at]);
  const sums = await scoreInSlices(
    session,
    { model, samples: sorted, metrics, savepoints },
    progress,
  );
  const placeOf = new Map(order.map((sample, place) => [sample, place]));

  const answers: Answers = { isRight: [], isRightByLength: [], loss: [] };
  let next = 0;
  for (const { choices, answer } of items) {
    const places = choices.map(() => placeOf.get(next++) as number);
    const likelihoods = places.map((place) => -sums.loss[place]);
    const perCharacter = likelihoods.map((one, at) => one / Math.max([...choices[at]].length, 1));
    // Two choices may have the same text.
    const isRight = (scores: number[]): boolean => choices[argMax(scores)] === choices[answer];
    answers.isRight.push(
      choices.length === 1 ? sums.misses[places[0]] === 0 : isRight(likelihoods),
    );
    answers.isRightByLength.push(isRight(perCharacter));
    answers.loss.push(-likelihoods[answer]);
  }
  return answers;
}
