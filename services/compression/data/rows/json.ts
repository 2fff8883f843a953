import { InputError } from "../../errors";
import { parseJson } from "../../sources/folder";
import { MAX_LINE_CHARACTERS, splitLines } from "../lines";
import { byFirst } from "./peek";
import type { Row } from "./row";

const MAX_NESTING = 64;
const STRUCTURE = /\\[^]?|["[\]{},\n]/g;

/** Matches a string, to pass over it, or what Python writes for a missing number. */
const STRING_OR_NAN = /("[^"\\]*(?:\\[^][^"\\]*)*"?)|NaN/g;

/** pandas has NaN in every empty cell, and Python writes that although JSON has no such value. */
function parsed(text: string, place: string): Row {
  const json = text.includes("NaN")
    ? text.replace(STRING_OR_NAN, (_match, quoted?: string) => quoted ?? "null")
    : text;
  return { place, value: parseJson(json, place) };
}

async function* oneALine(pieces: AsyncIterable<string>, name: string): AsyncGenerator<Row> {
  for await (const line of splitLines(pieces, name)) {
    // Also trims the byte-order marks that joining files leaves behind.
    const text = line.text.trim();
    if (text !== "") yield parsed(text, `${name}, line ${line.number}`);
  }
}

/** Finds where each record of a JSON text ends, and on which line it began. JSON.parse does the rest. */
class RecordFinder {
  private line = 1;
  private depth = 0;
  private isInString = false;
  /** The last piece ended in a backslash. */
  private isEscaped = false;
  /** The records are the members of a list that has begun and not ended. */
  private isInList = false;
  private record = "";
  private recordLine = 1;

  constructor(private readonly name: string) {}

  private get place(): string {
    return `${this.name}, line ${this.recordLine}`;
  }

  private extend(text: string): void {
    if (this.record === "") [text, this.recordLine] = [text.trimStart(), this.line];
    this.record += text;
    if (this.record.length > MAX_LINE_CHARACTERS) {
      throw new InputError(
        `${this.place} starts a record that is over the limit of ${MAX_LINE_CHARACTERS} ` +
          "characters. Give a list of records, or JSONL.",
      );
    }
  }

  private *close(): Generator<Row> {
    const text = this.record;
    this.record = "";
    if (text !== "") yield parsed(text, this.place);
  }

  private *meet(mark: string): Generator<Row> {
    const isBetweenRecords = this.depth === 0 && !this.isInString;
    if (isBetweenRecords && mark === "[" && !this.isInList && this.record === "") {
      this.isInList = true;
    } else if (isBetweenRecords && this.isInList && (mark === "," || mark === "]")) {
      this.isInList = mark === ",";
      yield* this.close();
    } else {
      this.extend(mark);
      if (mark === '"') this.isInString = !this.isInString;
      if (mark === "\n") this.line++;
      // No string holds a line break, so the record that lacks a quote is this one.
      if (this.isInString && mark === "\n") yield* this.close();
      if (!this.isInString) yield* this.nest(mark);
    }
  }

  private *nest(mark: string): Generator<Row> {
    if ("[{".includes(mark) && ++this.depth > MAX_NESTING) {
      throw new InputError(`${this.place} nests deeper than the limit of ${MAX_NESTING} levels.`);
    }
    if ("]}".includes(mark) && --this.depth <= 0) yield* this.close();
  }

  *read(piece: string): Generator<Row> {
    if (piece === "") return;
    const skipped = Number(this.isEscaped);
    const text = piece.slice(skipped);
    this.extend(piece.slice(0, skipped));
    this.isEscaped = false;
    let end = 0;
    for (const { 0: mark, index } of text.matchAll(STRUCTURE)) {
      this.extend(text.slice(end, index));
      end = index + mark.length;
      this.isEscaped = mark === "\\";
      yield* this.meet(mark);
    }
    this.extend(text.slice(end));
  }

  *finish(): Generator<Row> {
    yield* this.close();
    if (this.isInList) {
      throw new InputError(
        `${this.name} ends on line ${this.line}, inside its list. Save it again.`,
      );
    }
  }
}

/** The members of a list, or objects one after another: many a .json file is JSONL. */
export async function* jsonRecords(
  pieces: AsyncIterable<string>,
  name: string,
): AsyncGenerator<Row> {
  const finder = new RecordFinder(name);
  for await (const piece of pieces) yield* finder.read(piece);
  yield* finder.finish();
}

/** Many a .jsonl file is a list, or has its objects spread over lines. */
export function jsonLines(pieces: AsyncGenerator<string>, name: string): AsyncGenerator<Row> {
  return byFirst(pieces, (first, whole) =>
    (/^\s*(\[|\{\s*\n)/.test(first) ? jsonRecords : oneALine)(whole, name),
  );
}
