/** Tells a data file's format by its name, and refuses a file that is not what its name says. */
import { extname } from "node:path";
import { InputError } from "../errors";

const RECORD_FORMATS = ["jsonl", "json", "csv", "tsv", "parquet", "arrow"] as const;
export type DataFormat = (typeof RECORD_FORMATS)[number] | "text";

/** These formats are refused: read as plain text, they would calibrate a model on their syntax. */
const UNREAD_EXTENSIONS = ["xlsx", "xls", "zip", "tar", "tgz", "bz2", "xz", "lz4", "7z"];
const CONVERT = "Unpack it, or convert it to plain text, JSON, JSONL, CSV or Parquet.";
const DOWNLOAD = "Download the file itself, not a page about it.";
const HEAD_BYTES = 1024;

/** How files of other kinds start. `names` are the extensions under which that is no fault. */
const SIGNATURES: { start: RegExp; kind: string; remedy: string; names?: string[] }[] = [
  { start: /^PAR1[^\s -~]/, kind: "a Parquet file", remedy: "End its name in .parquet." },
  { start: /^(ARROW1\0|\xff{4})/, kind: "an Arrow file", remedy: "End its name in .arrow." },
  { start: /^(BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|[^]{257}ustar\0)/, kind: "an archive", remedy: CONVERT },
  { start: /^%PDF-\d\.\d[\r\n]/, kind: "a PDF file", remedy: "Extract its text." },
  {
    start: /^\/annex\/objects\/\S+\s*$/,
    kind: "a git-annex pointer",
    remedy: "Run `git annex get`.",
  },
  {
    start: /^(<\?xml[^>]*>\s*<Error>|(404: |Entry )not found\s*$)/i,
    kind: "a server's error message",
    remedy: DOWNLOAD,
  },
  {
    start: /^\s*<(!doctype html|html[\s>])/i,
    kind: "a web page",
    remedy: `${DOWNLOAD} To use a page as text, end its name in .html.`,
    names: ["html", "htm"],
  },
];
const RECORDS_AS_TEXT =
  /^(\xef\xbb\xbf)?\s*(\[\s*)?\{[^\n]*?\s*"(text|messages|conversations|prompt|instruction|question|input_ids)"\s*:/;

export function withoutCompression(path: string): string {
  return path.replace(/\.(gz|zstd?)$/i, "");
}

export function extensionOf(path: string): string {
  return extname(withoutCompression(path)).slice(1).toLowerCase();
}

export function formatOf(path: string): DataFormat {
  const extension = extensionOf(path).replace("ndjson", "jsonl");
  return RECORD_FORMATS.find((format) => format === extension) ?? "text";
}

export function checkName(path: string): void {
  if (UNREAD_EXTENSIONS.includes(extensionOf(path)))
    throw new InputError(`${path}: .${extensionOf(path)} data is not supported. ${CONVERT}`);
}

/** `first` holds the first bytes of a file that its name says is text, or records written as text. */
export function checkStart(path: string, first: Uint8Array): void {
  const head = Buffer.from(first.subarray(0, HEAD_BYTES)).toString("latin1");
  for (const { start, kind, remedy, names } of SIGNATURES) {
    if (start.test(head) && !names?.includes(extensionOf(path)))
      throw new InputError(`${path} is ${kind}. ${remedy}`);
  }
  if (formatOf(path) === "text" && RECORDS_AS_TEXT.test(head)) {
    throw new InputError(
      `${path} holds JSON records, but its name says that it is plain text. End its name in .jsonl.`,
    );
  }
}
