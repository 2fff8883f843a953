/** Continues the same prompts with the original model and with the result. */
import type { Table } from "../charts";
import type { Checkpoint } from "../checkpoint/checkpoint";
import { encodePrompts } from "../data/prompts";
import { textsOf, tokenizerOf } from "../data/tokenizer";
import { TextGenerator } from "../inference/generate";
import { range } from "../numbers";
import type { Sample } from "../tensor/sample";
import type { Session } from "../tensor/session";

const DEFAULT_PROMPTS = 3;
const PLAIN_PROMPT_TOKENS = 24;
const MAX_PROMPT_TOKENS = 512;
const NEW_TOKENS = 24;

export interface Continued {
  prompts: string[];
  continuations: string[];
}

/** Picks prompts from across the samples: a record's question, or the start of some plain text. */
export function promptsFrom(samples: readonly Sample[]): number[][] {
  const count = Math.min(DEFAULT_PROMPTS, samples.length);
  return range(count).map((index) => {
    const { tokens, firstScored } = samples[Math.floor((index * samples.length) / count)];
    return [...tokens.slice(0, firstScored > 1 ? firstScored : PLAIN_PROMPT_TOKENS)];
  });
}

export async function promptsOf(
  session: Session,
  checkpoint: Checkpoint,
  texts: string[],
): Promise<number[][]> {
  const { tokens } = await encodePrompts(tokenizerOf(session, checkpoint.path), texts);
  return tokens.filter((prompt) => prompt.length > 0);
}

/** Continues the prompts by greedy decoding. A prompt that is too long loses its beginning. */
export async function continuePrompts(
  session: Session,
  checkpoint: Checkpoint,
  whole: readonly number[][],
): Promise<Continued> {
  const { positions } = checkpoint.layout.architecture;
  const count = Math.min(NEW_TOKENS, Math.floor(positions / 2));
  const prompts = whole.map((prompt) =>
    prompt.slice(-Math.min(MAX_PROMPT_TOKENS, positions - count)),
  );
  const { endOfText } = await tokenizerOf(session, checkpoint.path)([""], false);
  const generator = await TextGenerator.onLoaded(session, checkpoint);

  const sequences: number[][] = [];
  for (const prompt of prompts) {
    const sequence = [...prompt];
    for await (const token of generator.continue(prompt, count)) {
      if (token === endOfText) break;
      sequence.push(token);
    }
    sequences.push(sequence);
  }

  // Decoded alone, a continuation would lose its leading space under some tokenizers.
  const shown = await textsOf(session, checkpoint.path, prompts);
  const texts = await textsOf(session, checkpoint.path, sequences);
  // A prompt may end inside a character, which its continuation completes.
  const trimmed = shown.map((prompt) => prompt.replace(/\uFFFD+$/, ""));
  return {
    prompts: trimmed,
    continuations: texts.map((text, index) => text.slice(trimmed[index].length)),
  };
}

export function continuationsChart(parent: Continued, result: Continued): Table {
  return {
    kind: "table",
    id: "continuations",
    title: "Continuations",
    note: `Up to ${NEW_TOKENS} tokens, by greedy decoding.`,
    columns: ["Prompt", "Original", "Result"],
    rows: parent.prompts.map((prompt, index) => [
      prompt,
      parent.continuations[index],
      result.continuations[index],
    ]),
    compared: [1, 2],
  };
}
