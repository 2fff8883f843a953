import { extname } from "node:path";
import { InputError } from "../errors";
import { decodeText } from "../sources/decode";
import { findFile, type Folder, type FolderFile } from "../sources/folder";
import { splitLines } from "./lines";
import { type DataRecord, type FieldNames, hasTextToPredict, recordOf } from "./record";
import { csvRecords } from "./rows/csv";
import { jsonLines, jsonRecords } from "./rows/json";
import { parquetRecords } from "./rows/parquet";
import type { Row } from "./rows/row";
import { MAX_DATA_FILE_BYTES } from "./limits";
import { unpacked } from "./rows/unpack";
import { type Survey, surveyRecords, surveyText } from "./survey";

/** How a source is read. */
export interface Reading {
  /** The files to read from the folder, in order. The default is the folder's only file. */
  files?: string[];
  fields?: FieldNames;
  /** Joins the records into one text, with this separator between them. */
  join?: string;
}

const RECORD_FORMATS = ["jsonl", "json", "csv", "tsv", "parquet"] as const;
export type DataFormat = (typeof RECORD_FORMATS)[number] | "text";

/** These formats are refused: read as plain text, they would calibrate a model on their syntax. */
const UNREAD_EXTENSIONS = ["arrow", "xlsx", "xls", "zip", "tar", "tgz", "zst", "bz2", "xz"];

function extensionOf(path: string): string {
  return extname(path.toLowerCase().replace(/\.gz$/, "")).slice(1);
}

export function formatOf(path: string): DataFormat {
  const extension = extensionOf(path).replace("ndjson", "jsonl");
  return RECORD_FORMATS.find((format) => format === extension) ?? "text";
}

function checkFile({ path, bytes }: FolderFile): void {
  if (UNREAD_EXTENSIONS.includes(extensionOf(path))) {
    throw new InputError(
      `${path}: .${extensionOf(path)} data is not supported. Unpack it, or convert it to plain text, ` +
        "JSON, JSONL, CSV or Parquet.",
    );
  }
  if (bytes > MAX_DATA_FILE_BYTES) {
    throw new InputError(`${path} is over the limit of 4 GiB. Give a sample of it.`);
  }
}

/** A data source: plain text or records, in one file or in shards. It is streamed. */
export class DataFile {
  readonly name: string;
  readonly format: DataFormat;
  /** Whether each record is a sample. Otherwise the source is one text. */
  readonly hasRecords: boolean;
  readonly files: readonly FolderFile[];

  constructor(
    private readonly folder: Folder,
    private readonly reading: Reading = {},
  ) {
    this.files = reading.files?.flatMap((path) => findFile(folder, path) ?? []) ?? folder.files;
    if (this.files.length !== (reading.files?.length ?? 1)) {
      throw new InputError(
        `${folder.source} holds ${this.files.length} files, where one is needed.`,
      );
    }
    this.files.forEach(checkFile);
    this.name = this.files[0].path;
    this.format = formatOf(this.name);
    this.hasRecords = this.format !== "text" && reading.join === undefined;
    if (this.format === "text" && (reading.fields || reading.join !== undefined)) {
      throw new InputError(
        `${this.name} is plain text, with no records. Leave out \`fields\` and \`join\`.`,
      );
    }
  }

  private decoded({ path }: FolderFile): AsyncGenerator<string> {
    const { folder } = this;
    async function* bytes(): AsyncGenerator<Uint8Array> {
      yield* await folder.read(path);
    }
    return decodeText(unpacked(bytes(), path), path);
  }

  private rowsOf(file: FolderFile): AsyncIterable<Row> {
    const { format } = this;
    if (format === "parquet") return parquetRecords(this.folder, file);
    if (format === "json") return jsonRecords(this.decoded(file), file.path);
    if (format === "csv" || format === "tsv") {
      return csvRecords(this.decoded(file), file.path, format === "csv" ? "," : "\t");
    }
    return format === "jsonl" ? jsonLines(this.decoded(file), file.path) : this.lines(file);
  }

  private async *lines(file: FolderFile): AsyncGenerator<Row> {
    for await (const { text, number } of splitLines(this.decoded(file), file.path)) {
      if (text.trim() !== "") yield { place: `${file.path}, line ${number}`, value: text };
    }
  }

  /** Yields the rows of every file. In plain text, each line that is not blank is a row. */
  async *rows(): AsyncGenerator<Row> {
    for (const file of this.files) yield* this.rowsOf(file);
  }

  private async *joinedText(separator: string): AsyncGenerator<string> {
    let lead = "";
    for await (const row of this.rows()) {
      const record = recordOf(row, this.reading.fields);
      if (!("text" in record) || record.prompt !== undefined) {
        throw new InputError(
          `${row.place} is no plain text, which \`join\` needs. Name a field as \`fields.text\`.`,
        );
      }
      yield lead + record.text;
      lead = separator;
    }
  }

  async *text(): AsyncGenerator<string> {
    if (this.reading.join !== undefined) {
      yield* this.joinedText(this.reading.join);
      return;
    }
    for (const [index, file] of this.files.entries()) {
      if (index > 0) yield "\n";
      yield* this.decoded(file);
    }
  }

  private async *allRecords(): AsyncGenerator<DataRecord> {
    for await (const row of this.rows()) yield recordOf(row, this.reading.fields);
  }

  /** Blank lines, and records with nothing to predict, are passed over. */
  async *records(): AsyncGenerator<DataRecord> {
    for await (const record of this.allRecords()) if (hasTextToPredict(record)) yield record;
  }

  /** Checks the whole source. */
  async survey(): Promise<Survey> {
    const survey = await (this.hasRecords
      ? surveyRecords(this.allRecords())
      : surveyText(this.text()));
    if (survey.size > 0) return survey;
    throw new InputError(
      `${this.name} is empty. Give a file with some text, answers or assistant's turns in it.`,
    );
  }

  /** Gives the source's number of records, or of characters if it is one text. */
  async measure(): Promise<number> {
    return (await this.survey()).size;
  }

  /** Checks the file's syntax alone: which fields count is for a recipe to say. */
  async check(): Promise<void> {
    if (this.format === "text") return void (await this.measure());
    let count = 0;
    for await (const { value } of this.rows()) count += Number(value !== null);
    if (count === 0)
      throw new InputError(`${this.name} is empty. Give a file with some text in it.`);
  }
}
