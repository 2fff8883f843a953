/** Measures a whole source, and estimates how long its records are. */
import { largest, sum } from "../numbers";
import { textOf } from "./messages";
import { type DataRecord, hasTextToPredict, isDocument } from "./record";

/** Token counts of records, estimated without a tokenizer. */
export interface RecordLengths {
  mean: number;
  longest: number;
  /** No record has more tokens than this. */
  bound: number;
}

export interface Survey {
  /** The number of records, or of characters if the source is one text. */
  size: number;
  hasRecords: boolean;
  /** The lengths of the records that have answers. Plain documents may be cut anywhere. */
  answered?: RecordLengths;
  /** The number of records with nothing to score, which `size` does not count. */
  unscored?: number;
  /** Whether any record is a prompt with an assistant's reply. */
  hasInstructions?: boolean;
  /** The largest token id, among records that are tokenized already. */
  largestId?: number;
}

/** Most text has more bytes in a token than this, and no text has fewer than one. */
const BYTES_PER_TOKEN = 3;
/** A chat template adds at most about this many tokens to each turn, and to a whole conversation. */
const TEMPLATE_TOKENS = { turn: 16, conversation: 256 };

function textsOf(record: Exclude<DataRecord, { ids: unknown }>): string[] {
  if ("text" in record) return [record.prompt ?? "", record.text];
  const { messages, tools = [], documents = [] } = record;
  // Some templates indent a tool's description.
  const described = [...tools, ...documents].map((one) => JSON.stringify(one, null, 4));
  return [...messages.map(textOf), ...described];
}

function lengthOf(record: DataRecord): { likely: number; bound: number } {
  if ("ids" in record) return { likely: record.ids.length, bound: record.ids.length };
  const texts = textsOf(record);
  const bytes = sum(texts.map((text) => Buffer.byteLength(text)));
  const added = TEMPLATE_TOKENS.turn * texts.length;
  return {
    likely: Math.ceil(bytes / BYTES_PER_TOKEN) + added,
    bound: bytes + added + TEMPLATE_TOKENS.conversation,
  };
}

export async function surveyRecords(records: AsyncIterable<DataRecord>): Promise<Survey> {
  const survey = { size: 0, hasRecords: true, unscored: 0, hasInstructions: false, largestId: 0 };
  const lengths = { longest: 0, bound: 0 };
  let total = 0;
  for await (const record of records) {
    if (!hasTextToPredict(record)) {
      survey.unscored++;
      continue;
    }
    const { likely, bound } = lengthOf(record);
    survey.size++;
    total += likely;
    lengths.longest = Math.max(lengths.longest, likely);
    if (!isDocument(record)) lengths.bound = Math.max(lengths.bound, bound);
    survey.hasInstructions ||= "prompt" in record && !record.isCompletion;
    if ("ids" in record) survey.largestId = Math.max(survey.largestId, largest(record.ids, Number));
  }
  const mean = Math.ceil(total / survey.size);
  return { ...survey, answered: lengths.bound > 0 ? { mean, ...lengths } : undefined };
}

/** A text of nothing but spaces has the size 0. */
export async function surveyText(texts: AsyncIterable<string>): Promise<Survey> {
  let [size, hasText] = [0, false];
  for await (const text of texts) {
    size += text.length;
    hasText ||= text.trim() !== "";
  }
  return { size: hasText ? size : 0, hasRecords: false };
}
