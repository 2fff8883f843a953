import { InputError } from "../errors";
import { inBatches } from "./batches";
import type { DataFile } from "./data-file";
import { encodeRecords } from "./encode-records";
import { type LoadedSamples, type Outcome, takeInOrder } from "./loaded-samples";
import type { DataRecord } from "./record";
import { SCREENED_OUT, screenRecords } from "./screening";
import { recordOrder, type Selection } from "./selection";
import { SpecialTokens } from "./special-tokens";
import type { Tokenizer } from "./tokenizer";
import { CHARACTERS_PER_TOKEN, loadWindows, MIN_PIECE_CHARACTERS } from "./windows";

export const MAX_TOKENS_PER_ROLE = 2 ** 29;

const RECORDS_PER_CALL = 256;

async function* recordsAt(
  file: DataFile,
  indices: ReadonlySet<number>,
): AsyncGenerator<[index: number, record: DataRecord]> {
  let [index, found] = [0, 0];
  for await (const record of file.records()) {
    if (indices.has(index)) {
      yield [index, record];
      if (++found === indices.size) return;
    }
    index++;
  }
}

async function loadRecords(
  file: DataFile,
  selection: Selection,
  wanted: number,
  tokenize: Tokenizer,
): Promise<LoadedSamples> {
  const { length } = selection;
  // This is far more text than fits in a sample, and far less than the longest line allowed.
  const characters = Math.max(MIN_PIECE_CHARACTERS, 4 * length * CHARACTERS_PER_TOKEN);
  const special = await SpecialTokens.of(tokenize);
  const encoding = { length, characters, tokenize, special, chat: selection.chat, name: file.name };
  return takeInOrder(recordOrder(selection), wanted, async (indices) => {
    const outcomes = new Map<number, Outcome>();
    for await (const batch of inBatches(recordsAt(file, indices), RECORDS_PER_CALL)) {
      const records = batch.map(([, record]) => record);
      const passes = await screenRecords(records, tokenize, selection.screen);
      const encoded = await encodeRecords(
        records.filter((_, at) => passes[at]),
        encoding,
      );
      let next = 0;
      batch.forEach(([index], at) =>
        outcomes.set(index, passes[at] ? encoded[next++] : SCREENED_OUT),
      );
    }
    return outcomes;
  });
}

export function samplesWanted({ samples, length }: Pick<Selection, "samples" | "length">): number {
  return samples === "all" ? Math.floor(MAX_TOKENS_PER_ROLE / length) : samples;
}

/** Holds no more of the file in memory than the selection needs. Only a screen can leave no samples. */
export async function loadSamples(
  file: DataFile,
  selection: Selection,
  tokenize: Tokenizer,
): Promise<LoadedSamples> {
  const load = file.hasRecords ? loadRecords : loadWindows;
  const loaded = await load(file, selection, samplesWanted(selection), tokenize);
  if (loaded.samples.length === 0 && !loaded.notes.evaluated) {
    throw new InputError(
      `${file.name} has too little text: a sample needs at least two tokens. Give more text.`,
    );
  }
  return loaded;
}
