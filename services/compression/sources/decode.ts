/** The one place where a user's bytes become text. jschardet names the encoding. */
import { InputError } from "../errors";
import { joined } from "./bytes";

type Chunks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

const BLOCK_BYTES = 2 ** 16;
/** Lower bytes are signs of UTF-16 or of a binary file. */
const TAB = 9;
const ACCEPTED = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"];
/** These are detected only to be refused, since Windows-1252 would garble them without an error. */
const REFUSED = ["utf-32", "cp1250", "cp1251", "cp1253", "cp932", "cp949", "gb18030", "big5hkscs"];
/** A few words cannot tell one code page from another, and get a lower confidence than this. */
const CONFIDENT = 0.15;
/** UTF-8 with a damaged byte passes for Windows-1252, in which its other characters read like this. */
const GARBLED_UTF8 = /[ÂÃÄÅ][^\0-\x7fÀ-ÿ]|â€|ï»¿|ðŸ|([Â-ô][^\0-\x7fÀ-ÿ]+){2}/;

/** Blocks of one size, so that chunking cannot change the result. None ends inside a character. */
async function* inBlocks(chunks: Chunks): AsyncGenerator<Uint8Array> {
  let held = new Uint8Array();
  for await (const chunk of chunks) {
    held = joined([held, chunk]);
    while (held.length > BLOCK_BYTES) {
      let end = BLOCK_BYTES;
      while (end > BLOCK_BYTES - 3 && held[end] >> 6 === 0b10) end--;
      yield held.subarray(0, end);
      held = held.subarray(end);
    }
  }
  yield held;
}

/** The detector takes milliseconds, which adds up over thousands of files. */
function isUtf8Text(block: Uint8Array): boolean {
  return block.every((byte) => byte >= TAB) && !new TextDecoder().decode(block).includes("\ufffd");
}

/** Gives undefined for a block that says nothing of the encoding, such as one of plain ASCII. */
async function encodingOf(block: Uint8Array, label: string): Promise<string | undefined> {
  // The detector would believe a charset that a web page in the text declares.
  if (block.every((byte) => byte >= TAB && byte < 0x80)) return undefined;
  if (isUtf8Text(block)) return "utf-8";
  // The detector's tables are large, and the dashboard seldom needs them.
  const { detect } = await import("jschardet");
  const found = detect(block, { detectEncodings: [...ACCEPTED, ...REFUSED] });
  if (found.mimeType?.endsWith("zip")) {
    throw new InputError(`${label} is compressed. Unpack it first.`);
  }
  const name = found.encoding?.toLowerCase() ?? "ascii";
  if (name === "ascii") return undefined;
  if (name.startsWith("utf-8")) return "utf-8";
  if (name.startsWith("utf-16"))
    return name.endsWith("be") || block[0] === 0xfe ? "utf-16be" : "utf-16le";
  if (name === "windows-1252" || found.confidence < CONFIDENT) return "windows-1252";
  throw new InputError(`${label} seems to be saved as ${found.encoding}. Save it as UTF-8.`);
}

/** Decodes UTF-8, UTF-16 or Windows-1252, drops a byte-order mark, and ends every line with "\n". */
export async function* decodeText(chunks: Chunks, label: string): AsyncGenerator<string> {
  let decoder = new TextDecoder("utf-8", { fatal: true });
  let encoding: string | undefined;
  let line = 1;
  let afterReturn = false;

  function refuse(fault: string, text: string, mark: string | RegExp): never {
    const at = line + text.split(mark, 1)[0].split("\n").length - 1;
    throw new InputError(`${label} ${fault} on line ${at}. Give a text file, saved as UTF-8.`);
  }

  function decode(block?: Uint8Array): string {
    try {
      return decoder.decode(block, { stream: block !== undefined });
    } catch {
      const replaced = new TextDecoder(decoder.encoding).decode(block);
      return refuse(`is not valid ${decoder.encoding.toUpperCase()}`, replaced, "\ufffd");
    }
  }

  for await (const block of inBlocks(chunks)) {
    if (!encoding) {
      encoding = await encodingOf(block, label);
      // UTF-16 cannot follow ASCII, so its zero bytes are then refused as binary data.
      if (line > 1 && encoding?.startsWith("utf-16")) encoding = undefined;
      if (encoding && encoding !== "utf-8") decoder = new TextDecoder(encoding, { fatal: true });
    }
    const decoded = decode(block);
    const text: string = (afterReturn ? decoded.replace(/^\n/, "") : decoded).replace(
      /\r\n?/g,
      "\n",
    );
    afterReturn = decoded.endsWith("\r");
    if (text.includes("\0")) refuse("holds binary data", text, "\0");
    if (encoding === "windows-1252" && GARBLED_UTF8.test(text)) {
      refuse("mixes encodings or is damaged, with UTF-8", text, GARBLED_UTF8);
    }
    line += text.split("\n").length - 1;
    yield text;
  }
  yield decode();
}

export async function decodeBuffer(bytes: Uint8Array, label: string): Promise<string> {
  let text = "";
  for await (const piece of decodeText([bytes], label)) text += piece;
  return text;
}
