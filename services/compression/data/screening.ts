/** Shows a screen the text of records and windows, and leaves out those that it refuses. */
import { chunksOf } from "../numbers";
import type { Passage, Screen } from "./evaluated-text";
import type { Outcome } from "./loaded-samples";
import { textOf } from "./messages";
import type { DataRecord } from "./record";
import type { Tokenizer } from "./tokenizer";

export const SCREENED_OUT: Outcome = { notes: ["evaluated"] };

const WINDOWS_PER_CALL = 256;

/** A record has the same text in every format and dialect. Its system prompt is no part of that. */
function passageOf(record: DataRecord, decoded: string): Passage {
  if ("ids" in record) return { text: decoded, isWindow: true };
  if ("text" in record) {
    const { prompt = "", text } = record;
    return { text: `${prompt}\n${text}`, prompt, isWindow: false };
  }
  const turns = record.messages.filter(({ role }) => role !== "system");
  return { text: turns.map(textOf).join("\n"), prompt: turns[0].content, isWindow: false };
}

/** Tells for each record whether it passes. */
export async function screenRecords(
  records: readonly DataRecord[],
  tokenize: Tokenizer,
  screen?: Screen,
): Promise<boolean[]> {
  if (!screen) return records.map(() => true);
  const ids = records.map((record) => ("ids" in record ? record.ids : []));
  const decoded = ids.some(({ length }) => length > 0) ? await tokenize.decode(ids) : [];
  return records.map((record, at) => screen(passageOf(record, decoded[at])));
}

export async function screenWindows(
  windows: readonly Outcome[],
  tokenize: Tokenizer,
  screen?: Screen,
): Promise<Outcome[]> {
  if (!screen) return [...windows];
  const screened: Outcome[] = [];
  for (const batch of chunksOf(windows, WINDOWS_PER_CALL)) {
    const texts = await tokenize.decode(batch.map(({ sample }) => [...(sample?.tokens ?? [])]));
    for (const [at, window] of batch.entries()) {
      const passes = !window.sample || screen({ text: texts[at], isWindow: true });
      screened.push(passes ? window : SCREENED_OUT);
    }
  }
  return screened;
}
