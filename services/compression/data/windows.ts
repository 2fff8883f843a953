/** Cuts plain text into windows of tokens. */
import { clamp, largest } from "../numbers";
import { inBatches } from "./batches";
import type { DataFile } from "./data-file";
import { type LoadedSamples, type Outcome, takeInOrder } from "./loaded-samples";
import { screenWindows } from "./screening";
import { drawOrder, type Range, type Selection } from "./selection";
import { SpecialTokens } from "./special-tokens";
import type { Tokenizer } from "./tokenizer";

/** Text is tokenized in one piece up to this size. Longer text is split between words. */
const MAX_PIECE_CHARACTERS = 2 ** 22;
export const MIN_PIECE_CHARACTERS = 2 ** 14;
/** This overestimates real text, so that one piece nearly always yields all the tokens wanted. */
export const CHARACTERS_PER_TOKEN = 8;
/** Tokenizing this much takes about a second, so such a text is tokenized whole for any draw. */
const SMALL_TEXT_CHARACTERS = 2 ** 20;
const STRETCHES_PER_CALL = 256;

async function* selectedText(file: DataFile, { start, end }: Range): AsyncGenerator<string> {
  let offset = 0;
  for await (const text of file.text()) {
    yield text.slice(Math.max(start - offset, 0), end - offset);
    offset += text.length;
    if (offset >= end) return;
  }
}

/** The last place in `text` where a word begins, which no token reaches across. */
function lastWordStart(text: string): number {
  for (let index = text.length - 2; index > text.length / 2; index--) {
    if (text[index] === " " && /\S \S/.test(text.slice(index - 1, index + 2))) return index;
  }
  // Text without spaces is split between characters, and never inside a surrogate pair.
  return text.length - Number(/[\ud800-\udbff]/.test(text.slice(-1)));
}

async function* inPieces(texts: AsyncIterable<string>, size: number): AsyncGenerator<string> {
  let pending = "";
  for await (const text of texts) {
    pending += text;
    while (pending.length > size) {
      const end = lastWordStart(pending.slice(0, size));
      yield pending.slice(0, end);
      pending = pending.slice(end);
    }
  }
  yield pending;
}

function windowOf(tokens: readonly number[]): Outcome {
  if (tokens.length < 2) return { notes: [] };
  return { sample: { tokens: Uint32Array.from(tokens), firstScored: 1 }, notes: [] };
}

/** Gives the first `wanted` windows of the text as it is tokenized whole. */
async function consecutiveWindows(
  file: DataFile,
  selection: Selection,
  wanted: number,
  tokenize: Tokenizer,
): Promise<Outcome[]> {
  const { length } = selection;
  const characters = wanted * length * CHARACTERS_PER_TOKEN;
  const pieceSize = clamp(characters, MIN_PIECE_CHARACTERS, MAX_PIECE_CHARACTERS);
  const special = await SpecialTokens.of(tokenize);
  const windows: Outcome[] = [];
  let pending: number[] | undefined;

  for await (const piece of inPieces(selectedText(file, selection), pieceSize)) {
    const [tokens] = (await tokenize([piece], false)).tokens;
    pending = pending?.concat(tokens) ?? special.opened(tokens);
    let used = 0;
    for (; used + length <= pending.length && windows.length < wanted; used += length)
      windows.push(windowOf(pending.slice(used, used + length)));
    if (windows.length === wanted) break;
    pending = pending.slice(used);
  }
  // What is left over is dropped, unless it is all there is.
  return windows.length > 0 ? windows : [windowOf(pending ?? [])];
}

/** Yields the chosen ones of a text's equal stretches, each from its first whole word. */
async function* stretchesOf(
  texts: AsyncIterable<string>,
  size: number,
  indices: ReadonlySet<number>,
): AsyncGenerator<[index: number, text: string]> {
  const last = largest(indices, (index) => index);
  let [pending, index] = ["", 0];
  for await (const text of texts) {
    for (pending += text; pending.length >= size; pending = pending.slice(size), index++) {
      if (indices.has(index)) yield [index, wholeCharacters(pending.slice(0, size))];
      if (index === last) return;
    }
  }
}

function wholeCharacters(stretch: string): string {
  return stretch.replace(/^\S{1,32}(?=\s)|^[\udc00-\udfff]|[\ud800-\udbff]$/g, "");
}

/** Tokenizes only the stretches that are drawn, and takes a window from the start of each. */
function scatteredWindows(
  file: DataFile,
  selection: Selection,
  wanted: number,
  tokenize: Tokenizer,
): Promise<LoadedSamples> {
  const { start, end, seed, length } = selection;
  const size = length * CHARACTERS_PER_TOKEN;
  return takeInOrder(drawOrder(Math.floor((end - start) / size), seed), wanted, async (indices) => {
    const outcomes = new Map<number, Outcome>();
    const stretches = stretchesOf(selectedText(file, selection), size, indices);
    for await (const batch of inBatches(stretches, STRETCHES_PER_CALL)) {
      const { tokens } = await tokenize(
        batch.map(([, text]) => text),
        false,
      );
      const windows = tokens.map((ids) => windowOf(ids.slice(0, length)));
      const screened = await screenWindows(windows, tokenize, selection.screen);
      batch.forEach(([index], at) => outcomes.set(index, screened[at]));
    }
    return outcomes;
  });
}

export async function loadWindows(
  file: DataFile,
  selection: Selection,
  wanted: number,
  tokenize: Tokenizer,
): Promise<LoadedSamples> {
  const { start, end, seed, length } = selection;
  const needed = Math.max(wanted * length * CHARACTERS_PER_TOKEN, SMALL_TEXT_CHARACTERS);
  if (seed !== undefined && end - start > needed)
    return scatteredWindows(file, selection, wanted, tokenize);

  const count = seed === undefined ? wanted : Infinity;
  const windows = await consecutiveWindows(file, selection, count, tokenize);
  return takeInOrder(drawOrder(windows.length, seed), wanted, async (indices) => {
    const drawn = [...indices].map((index) => windows[index]);
    const screened = await screenWindows(drawn, tokenize, selection.screen);
    return new Map([...indices].map((index, at) => [index, screened[at]]));
  });
}
