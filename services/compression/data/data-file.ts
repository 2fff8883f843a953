import { InputError } from "../errors";
import { decodeText } from "../sources/decode";
import { type Folder, type FolderFile } from "../sources/folder";
import { refuseLfsPointers } from "../sources/lfs-pointer";
import { checkName, checkStart, type DataFormat, formatOf, withoutCompression } from "./formats";
import { splitLines } from "./lines";
import { type OpenedFile, openInTurn, SMALL_FILE_BYTES } from "./read-ahead";
import { type DataRecord, type FieldNames, hasTextToPredict, recordOf } from "./record";
import { arrowRecords } from "./rows/arrow";
import { csvRecords } from "./rows/csv";
import { jsonLines, jsonRecords } from "./rows/json";
import { parquetRecords } from "./rows/parquet";
import { byFirst } from "./rows/peek";
import type { Row } from "./rows/row";
import { MAX_DATA_FILE_BYTES } from "./limits";
import { checkPacking, Expansion, unpacked } from "./rows/unpack";
import { type Survey, surveyRecords, surveyText } from "./survey";

/** How a source is read. */
export interface Reading {
  /** The files to read from the folder, in order. The default is the folder's only file. */
  files?: string[];
  fields?: FieldNames;
  /** Joins the records into one text, with this separator between them. */
  join?: string;
}

function checkFile({ path, bytes }: FolderFile): void {
  checkName(path);
  if (bytes > MAX_DATA_FILE_BYTES) {
    throw new InputError(`${path} is over the limit of 4 GiB. Give a sample of it.`);
  }
}

function decoded(chunks: AsyncGenerator<Uint8Array>, path: string): AsyncGenerator<string> {
  return byFirst(chunks, (first, whole) => {
    checkStart(path, first);
    return decodeText(whole, path);
  });
}

async function* lineRows(pieces: AsyncIterable<string>, path: string): AsyncGenerator<Row> {
  for await (const { text, number } of splitLines(pieces, path)) {
    if (text.trim() !== "") yield { place: `${path}, line ${number}`, value: text };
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
    const byPath = new Map(folder.files.map((file) => [file.path, file]));
    this.files = reading.files?.flatMap((path) => byPath.get(path) ?? []) ?? folder.files;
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

  /** Yields each file with its unpacked bytes. */
  private *opened(): Generator<OpenedFile> {
    const expansion = new Expansion();
    for (const [file, chunks] of openInTurn(this.folder, this.files))
      yield [file, unpacked(chunks, file.path, expansion)];
  }

  private rowsOf([file, chunks]: OpenedFile): AsyncIterable<Row> {
    const { path } = file;
    switch (formatOf(path)) {
      case "parquet":
        return parquetRecords(this.folder, file);
      case "arrow":
        return arrowRecords(chunks, path);
      case "json":
        return jsonRecords(decoded(chunks, path), path);
      case "jsonl":
        return jsonLines(decoded(chunks, path), path);
      case "csv":
      case "tsv":
        return csvRecords(decoded(chunks, path), path);
      case "text":
        return lineRows(decoded(chunks, path), path);
    }
  }

  /** Yields the rows of every file. In plain text, each line that is not blank is a row. */
  async *rows(): AsyncGenerator<Row> {
    for (const file of this.opened()) yield* this.rowsOf(file);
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
    for (const [file, chunks] of this.opened()) {
      if (file !== this.files[0]) yield "\n";
      yield* decoded(chunks, file.path);
    }
  }

  private async *allRecords(): AsyncGenerator<DataRecord> {
    for await (const row of this.rows()) yield recordOf(row, this.reading.fields);
  }

  /** Blank lines, and records with nothing to predict, are passed over. */
  async *records(): AsyncGenerator<DataRecord> {
    for await (const record of this.allRecords()) if (hasTextToPredict(record)) yield record;
  }

  /** Refuses, before anything is parsed, files that are pointers or that cannot be unpacked. */
  async checkFiles(): Promise<void> {
    await refuseLfsPointers(this.folder, this.files);
    // Small files are opened only once, unless their names say that they are packed.
    const packed = this.files.filter(
      ({ path, bytes }) => bytes > SMALL_FILE_BYTES || withoutCompression(path) !== path,
    );
    const expansion = new Expansion();
    for (const [{ path }, chunks] of openInTurn(this.folder, packed))
      await checkPacking(chunks, path, expansion);
  }

  /** Checks the whole source. */
  async survey(): Promise<Survey> {
    await this.checkFiles();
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
    await this.checkFiles();
    let count = 0;
    for await (const { value } of this.rows()) count += Number(value !== null);
    if (count === 0)
      throw new InputError(`${this.name} is empty. Give a file with some text in it.`);
  }
}
