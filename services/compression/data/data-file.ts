import { extname } from "node:path";
import { InputError } from "../errors";
import { parseJsonObject, type Folder } from "../sources/folder";
import { decodeText, splitLines } from "./decode";

/** A record of plain text has no prompt, and all of it counts. */
export interface DataRecord {
  prompt?: string;
  text: string;
}

const MAX_FILE_BYTES = 4 * 2 ** 30;
const RECORD_EXTENSIONS = [".jsonl", ".ndjson"];
/** Read as plain text, these would calibrate a model on their syntax. */
const UNREAD_EXTENSIONS = [".json", ".csv", ".tsv", ".parquet", ".arrow", ".xlsx"];

const PROMPT_FIELDS = ["prompt", "question"];
const ANSWER_FIELDS = ["answer", "completion", "response"];

function parseRecord(line: string, place: string): DataRecord {
  const entries = Object.entries(parseJsonObject(line, place));
  const fields = new Map(entries.map(([name, value]) => [name.trim().toLowerCase(), value]));

  function field(names: readonly string[]): string | undefined {
    const name = names.find((candidate) => (fields.get(candidate) ?? null) !== null);
    if (name === undefined) return undefined;
    const value = fields.get(name);
    if (typeof value === "number") return String(value);
    if (typeof value !== "string") throw new InputError(`${place}: "${name}" must be a string.`);
    return value;
  }

  const [prompt, answer] = [field(PROMPT_FIELDS), field(ANSWER_FIELDS)];
  if (prompt !== undefined && answer !== undefined) return { prompt, text: answer };
  const text = field(["text"]);
  if (text !== undefined) return { text };

  const found = entries
    .slice(0, 10)
    .map(([name, value]) => JSON.stringify(name.slice(0, 40)) + (value === null ? " (null)" : ""));
  throw new InputError(
    `${place} has ${found.length ? `the fields ${found.join(", ")}` : "no fields"}. ` +
      'A record needs "text", or "prompt" (or "question") with "answer" (or "completion" or ' +
      '"response").',
  );
}

/** A data source: one file of plain text, or of JSON records a line each. It is streamed. */
export class DataFile {
  readonly name: string;
  readonly hasRecords: boolean;

  constructor(private readonly folder: Folder) {
    if (folder.files.length !== 1) {
      throw new InputError(
        `${folder.source} holds ${folder.files.length} files. A data source is one file.`,
      );
    }
    const [{ path, bytes }] = folder.files;
    const extension = extname(path).toLowerCase();
    if (UNREAD_EXTENSIONS.includes(extension)) {
      throw new InputError(
        `${path}: ${extension} data is not supported. Convert it to plain text, or to .jsonl ` +
          "with one record on each line.",
      );
    }
    if (bytes > MAX_FILE_BYTES) {
      throw new InputError(`${path} is over the limit of 4 GiB. Give a sample of it.`);
    }
    this.name = path;
    this.hasRecords = RECORD_EXTENSIONS.includes(extension);
  }

  async *text(): AsyncGenerator<string> {
    yield* decodeText(await this.folder.read(this.name), this.name);
  }

  /** Blank lines, and records with nothing to predict, are passed over. */
  async *records(): AsyncGenerator<DataRecord> {
    for await (const line of splitLines(this.text(), this.name)) {
      // Also trims the byte-order marks that joining files leaves behind.
      const text = line.text.trim();
      if (text === "") continue;
      const record = parseRecord(text, `${this.name}, line ${line.number}`);
      if (record.text.trim() !== "") yield record;
    }
  }

  /** Checks the whole file. Gives its number of records, or of characters if it is plain text. */
  async measure(): Promise<number> {
    let size = 0;
    let hasText = false;
    for await (const item of this.hasRecords ? this.records() : this.text()) {
      const isRecord = typeof item !== "string";
      size += isRecord ? 1 : item.length;
      hasText ||= isRecord || item.trim() !== "";
    }
    if (!hasText) throw new InputError(`${this.name} is empty. Give a file with some text in it.`);
    return size;
  }
}
