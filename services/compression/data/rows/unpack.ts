import { pipeline } from "node:stream";
import { createGunzip } from "node:zlib";
import { InputError } from "../../errors";
import { MAX_DATA_FILE_BYTES } from "../limits";

/**
 * Text compresses less than tenfold. Past its first megabytes, a file that expands more is refused.
 */
const MAX_EXPANSION = 250;
const UNQUESTIONED_BYTES = 64 * 2 ** 20;

async function* gunzipped(
  chunks: AsyncIterable<Uint8Array>,
  name: string,
): AsyncGenerator<Uint8Array> {
  // A failure on either side reaches the loop.
  const gunzip = pipeline(chunks, createGunzip({ chunkSize: 2 ** 18 }), () => {});
  let bytes = 0;
  try {
    for await (const chunk of gunzip as AsyncIterable<Uint8Array>) {
      bytes += chunk.length;
      const limit = Math.min(
        UNQUESTIONED_BYTES + MAX_EXPANSION * gunzip.bytesWritten,
        MAX_DATA_FILE_BYTES,
      );
      if (bytes > limit) {
        throw new InputError(
          `${name} unpacks to over the limit of 4 GiB, or of ${MAX_EXPANSION} times its size. Give a sample of it.`,
        );
      }
      yield chunk;
    }
  } catch (error) {
    if (!(error as NodeJS.ErrnoException).code?.startsWith("Z_")) throw error;
    const cause = (error as Error).message;
    throw new InputError(`${name} is not a whole gzip file (${cause}). Download or pack it again.`);
  }
}

/** Knows gzip by its first bytes, whatever the file is called. */
export async function* unpacked(
  chunks: AsyncGenerator<Uint8Array>,
  name: string,
): AsyncGenerator<Uint8Array> {
  const first = await chunks.next();
  if (first.done) return;
  const head = first.value;
  async function* whole(): AsyncGenerator<Uint8Array> {
    yield head;
    yield* chunks;
  }
  try {
    yield* head[0] === 0x1f && head[1] === 0x8b ? gunzipped(whole(), name) : whole();
  } finally {
    await chunks.return(undefined);
  }
}
