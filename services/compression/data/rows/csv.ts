import { CsvError, parse, type Info } from "csv-parse";
import { pipeline } from "node:stream";
import { InputError } from "../../errors";
import { argMax } from "../../numbers";
import { MAX_LINE_CHARACTERS } from "../lines";
import type { Row } from "./row";

const DELIMITERS = [",", ";", "\t", "|"];
/** No text holds this character, so each line of a file with one column is one field. */
const NO_DELIMITER = "\0";
/** Excel writes this before the header, if asked to. */
const DECLARATION = /^"?sep=(.)"?\n/i;

function delimiterOf(header: string): string {
  const unquoted = header.replace(/"[^"]*"/g, "");
  const counts = DELIMITERS.map((delimiter) => unquoted.split(delimiter).length - 1);
  return counts.some(Boolean) ? DELIMITERS[argMax(counts)] : NO_DELIMITER;
}

async function* cellsByLine(
  pieces: AsyncGenerator<string>,
  name: string,
): AsyncGenerator<{ cells: string[]; line: number }> {
  const first = await pieces.next();
  const start = first.done ? "" : first.value;
  async function* whole(): AsyncGenerator<string> {
    yield start.replace(DECLARATION, "\n");
    yield* pieces;
  }
  let nextLine = 1;
  const [header] = start.replace(DECLARATION, "").trimStart().split("\n", 1);
  const delimiter = DECLARATION.exec(start)?.[1] ?? delimiterOf(header);
  const parser = parse({
    delimiter,
    // Where the header has a space after each delimiter, that space is no part of a field.
    ltrim: delimiter !== "\t" && header.includes(`${delimiter} `),
    record_delimiter: "\n",
    relax_column_count: true,
    relax_quotes: true,
    max_record_size: MAX_LINE_CHARACTERS,
    on_record: (cells: string[], { lines }: Info) => {
      const line = nextLine;
      nextLine = lines + 1;
      return { cells, line } as unknown as string[];
    },
  });
  try {
    // A failure on either side reaches the loop.
    yield* pipeline(whole(), parser, () => {}) as AsyncIterable<{ cells: string[]; line: number }>;
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    const fault =
      error.code === "CSV_MAX_RECORD_SIZE"
        ? `is over the limit of ${MAX_LINE_CHARACTERS} characters`
        : "opens a quote that is never closed";
    throw new InputError(`${name}, line ${nextLine} ${fault}. Check its quotes.`);
  }
}

/** The first row names the fields. */
export async function* csvRecords(
  pieces: AsyncGenerator<string>,
  name: string,
): AsyncGenerator<Row> {
  let header: string[] | undefined;
  for await (const { cells, line } of cellsByLine(pieces, name)) {
    if (cells.every((cell) => cell.trim() === "")) continue;
    if (!header) {
      header = cells;
      continue;
    }
    const place = `${name}, line ${line}`;
    const isSpilling = cells.slice(header.length).some((cell) => cell !== "");
    if (isSpilling || cells.length < header.length) {
      throw new InputError(
        `${place} has ${cells.length} fields, and the header ${header.length}. Put quotes around ` +
          "a field that holds the delimiter or a line break, and start the file with its header.",
      );
    }
    const value = Object.fromEntries(header.map((field, at) => [field, cells[at]]));
    yield { place, value, hint: "A table must start with its header, with no title above it." };
  }
}
