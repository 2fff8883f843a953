import { Decompress } from "fzstd";
import { pipeline } from "node:stream";
import { createGunzip } from "node:zlib";
import { InputError } from "../../errors";
import { MAX_DATA_FILE_BYTES } from "../limits";
import { byFirst } from "./peek";

type Chunks = AsyncGenerator<Uint8Array>;

/** Text compresses less than tenfold. Data that expands more for long is refused. */
const MAX_EXPANSION = 250;
const UNQUESTIONED_BYTES = 32 * 2 ** 20;
/** The zstd program, too, refuses a larger window unless it is told otherwise. */
const MAX_WINDOW_BYTES = 2 ** 27;
const ZSTD_STEP_BYTES = 2 ** 17;

/**
 * Limits how far a source's files may swell. What they do not use of the limit is not saved up, so a
 * stretch that swells is refused as soon at the end of the last file as at the start of the first.
 */
export class Expansion {
  private allowed = UNQUESTIONED_BYTES;

  take(name: string, packedBytes: number, bytes: number): void {
    this.allowed = Math.min(this.allowed, UNQUESTIONED_BYTES) + MAX_EXPANSION * packedBytes - bytes;
    if (this.allowed >= 0) return;
    throw new InputError(
      `${name} unpacks to over the limit of ${MAX_EXPANSION} times its size. Give a sample of it.`,
    );
  }
}

async function* gunzipped(chunks: Chunks, name: string, expansion: Expansion): Chunks {
  // A failure on either side reaches the loop.
  const gunzip = pipeline(chunks, createGunzip({ chunkSize: 2 ** 18 }), () => {});
  let counted = 0;
  try {
    for await (const chunk of gunzip as AsyncIterable<Uint8Array>) {
      expansion.take(name, gunzip.bytesWritten - counted, chunk.length);
      counted = gunzip.bytesWritten;
      yield chunk;
    }
  } catch (error) {
    if (!(error as NodeJS.ErrnoException).code?.startsWith("Z_")) throw error;
    const cause = (error as Error).message;
    throw new InputError(`${name} is not a whole gzip file (${cause}). Download or pack it again.`);
  }
}

async function* unzstded(chunks: Chunks, name: string, expansion: Expansion): Chunks {
  const blocks: Uint8Array[] = [];
  let uncounted = 0;
  const decoder = new Decompress((block) => {
    // The library has no limit of its own, and fills the window after this call.
    const window = (decoder as unknown as { s?: { w?: Uint8Array } }).s?.w;
    if (window && window.length > MAX_WINDOW_BYTES)
      throw new InputError(
        `${name} needs a window over the limit of 128 MiB. Pack it without --long.`,
      );
    expansion.take(name, uncounted, block.length);
    uncounted = 0;
    blocks.push(block);
  });

  function decode(packed: Uint8Array, isLast = false): Uint8Array[] {
    try {
      uncounted += packed.length;
      decoder.push(packed, isLast);
      return blocks.splice(0);
    } catch (error) {
      if (error instanceof InputError) throw error;
      const cause = (error as Error).message;
      throw new InputError(
        `${name} is not a whole zstd file (${cause}). Download or pack it again.`,
      );
    }
  }

  for await (const chunk of chunks) {
    for (let at = 0; at < chunk.length; at += ZSTD_STEP_BYTES)
      yield* decode(chunk.subarray(at, at + ZSTD_STEP_BYTES));
  }
  yield* decode(new Uint8Array(), true);
}

async function* limited(chunks: Chunks, name: string): Chunks {
  let bytes = 0;
  for await (const chunk of chunks) {
    bytes += chunk.length;
    if (bytes > MAX_DATA_FILE_BYTES)
      throw new InputError(`${name} unpacks to over the limit of 4 GiB. Give a sample of it.`);
    yield chunk;
  }
}

function unpackerOf(first: Uint8Array): typeof gunzipped | undefined {
  const magic = Buffer.from(first.subarray(0, 4)).toString("hex");
  if (magic.startsWith("1f8b")) return gunzipped;
  // A zstd file may start with a frame that is to be skipped.
  return /^(28b52ffd|5.2a4d18)$/.test(magic) ? unzstded : undefined;
}

/** Knows gzip and zstd by their first bytes, whatever the file is called. */
export function unpacked(chunks: Chunks, name: string, expansion: Expansion): Chunks {
  return byFirst(chunks, (first, whole) => {
    const unpack = unpackerOf(first);
    return unpack ? limited(unpack(whole, name, expansion), name) : whole;
  });
}

/** Unpacks a packed file and keeps nothing, which finds its faults far sooner than parsing would. */
export async function checkPacking(
  chunks: Chunks,
  name: string,
  expansion: Expansion,
): Promise<void> {
  const all = byFirst(chunks, async function* (first, whole) {
    if (unpackerOf(first)) yield* unpacked(whole, name, expansion);
  });
  while (!(await all.next()).done);
}
