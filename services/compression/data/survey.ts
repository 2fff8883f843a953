/** Measures a whole source, and estimates how long its records are. */
import { contentOf, type DataRecord, isDocument } from "./record";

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
}

/** Most text has more bytes in a token than this, and no text has fewer than one. */
const BYTES_PER_TOKEN = 3;
/** A chat template adds at most about this many tokens to each turn, and to a whole conversation. */
const TEMPLATE_TOKENS = { turn: 16, conversation: 256 };

function lengthOf(record: DataRecord): { likely: number; bound: number } {
  const bytes = Buffer.byteLength(contentOf(record));
  const added = TEMPLATE_TOKENS.turn * ("messages" in record ? record.messages.length : 2);
  return {
    likely: Math.ceil(bytes / BYTES_PER_TOKEN) + added,
    bound: bytes + added + TEMPLATE_TOKENS.conversation,
  };
}

export async function surveyRecords(records: AsyncIterable<DataRecord>): Promise<Survey> {
  const lengths = { longest: 0, bound: 0 };
  let [size, total] = [0, 0];
  for await (const record of records) {
    const { likely, bound } = lengthOf(record);
    size++;
    total += likely;
    lengths.longest = Math.max(lengths.longest, likely);
    if (!isDocument(record)) lengths.bound = Math.max(lengths.bound, bound);
  }
  const mean = Math.ceil(total / size);
  return { size, hasRecords: true, answered: lengths.bound > 0 ? { mean, ...lengths } : undefined };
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
