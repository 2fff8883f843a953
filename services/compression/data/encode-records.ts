/** Makes a sample of each record. */
import { clamp } from "../numbers";
import { type Sample, scoredCount, type Span } from "../tensor/sample";
import { ChatEncoder, type EncodedChat } from "./chat";
import type { Note, Outcome } from "./loaded-samples";
import type { ChatRecord, DataRecord, TextRecord } from "./record";
import type { SpecialTokens } from "./special-tokens";
import type { Tokenizer } from "./tokenizer";

export interface RecordEncoding {
  length: number;
  /** The most text that is read of a prompt or an answer. */
  characters: number;
  tokenize: Tokenizer;
  special: SpecialTokens;
  /** True puts prompts through the chat template too, and false keeps conversations from it. */
  chat?: boolean;
  /** Names the source in errors. */
  name: string;
}

/**
 * Fits a prompt and its answer into `length`. A long prompt loses its start, so that the answer
 * keeps its end. An answer that is too long even so shares the room evenly with its prompt.
 */
export function fitAnswer(prompt: number[], answer: number[], length: number): Sample {
  const staysWhole = answer.length <= length - Math.ceil(length / 4);
  const promptRoom = length - (staysWhole ? answer.length : Math.floor(length / 2));
  const keptPrompt = prompt.slice(Math.max(prompt.length - promptRoom, 0));
  return {
    tokens: Uint32Array.from([...keptPrompt, ...answer].slice(0, length)),
    firstScored: Math.max(keptPrompt.length, 1),
  };
}

/** The text that a record's sample starts with. An answer follows its prompt on a new line. */
function leadOf({ prompt, text }: TextRecord, characters: number): string {
  if (prompt === undefined) return text.slice(0, characters);
  const isSeparated = prompt === "" || /\s/.test(prompt.slice(-1) + text[0]);
  return prompt.slice(-characters) + (isSeparated ? "" : "\n");
}

/** Fits a conversation as `fitAnswer` does, with all before the assistant's first turn as its prompt. */
export function fitChat(
  { tokens, turns }: Pick<EncodedChat, "tokens" | "turns">,
  length: number,
): Sample {
  const [[first], [, last]] = [turns[0], turns[turns.length - 1]];
  const sample = fitAnswer(tokens.slice(0, first), tokens.slice(first, last), length);
  const shift = first > 0 ? first - sample.firstScored : 0;
  const inSample = (at: number): number =>
    clamp(at - shift, sample.firstScored, sample.tokens.length);
  const gaps = turns.slice(1).map(([start], at): Span => [inSample(turns[at][1]), inSample(start)]);
  return { ...sample, unscored: gaps.filter(([start, end]) => start < end) };
}

function outcomeOf(sample: Sample, wholeLength: number, notes: Note[] = []): Outcome {
  if (scoredCount(sample) <= 0) return { notes: ["unscored"] };
  return { sample, notes: wholeLength > sample.tokens.length ? [...notes, "cut"] : notes };
}

function turnsOutcome({ tokens, turns, notes }: EncodedChat, length: number): Outcome {
  if (turns.length === 0) return { notes: ["unscored"] };
  return outcomeOf(fitChat({ tokens, turns }, length), turns[turns.length - 1][1], notes);
}

function asChat(record: DataRecord, place: string): DataRecord {
  if (!("text" in record) || record.prompt === undefined) return record;
  const messages = [
    { role: "user", content: record.prompt },
    { role: "assistant", content: record.text },
  ];
  return { messages, place } satisfies ChatRecord;
}

export async function encodeRecords(
  given: readonly DataRecord[],
  { length, characters, tokenize, special, chat, name }: RecordEncoding,
): Promise<Outcome[]> {
  if (given.length === 0) return [];
  const records = chat ? given.map((record) => asChat(record, name)) : given;
  const leadTexts = records.map((record) => ("text" in record ? leadOf(record, characters) : ""));
  const answerTexts = records.map((record) =>
    "prompt" in record ? record.text.slice(0, characters) : "",
  );
  const leads = await tokenize(leadTexts, false);
  const answers = await tokenize(answerTexts, false);
  const chats = new ChatEncoder(tokenize, special, chat !== false);

  async function encode(record: DataRecord, index: number): Promise<Outcome> {
    if ("messages" in record) return turnsOutcome(await chats.encode(record, characters), length);
    if ("ids" in record)
      return turnsOutcome({ tokens: record.ids, turns: record.scored, notes: [] }, length);
    if (record.prompt === undefined) {
      const text = special.around(leads.tokens[index]);
      return outcomeOf(fitAnswer([], text, length), text.length);
    }
    const prompt = special.opened(leads.tokens[index]);
    const answer = special.ended(answers.tokens[index]);
    return outcomeOf(fitAnswer(prompt, answer, length), prompt.length + answer.length);
  }
  return Promise.all(records.map(encode));
}
