import { Type } from "@sinclair/typebox";
import { create as attachment } from "content-disposition";
import type { FastifyReply, FastifyRequest } from "fastify";
import { Readable } from "node:stream";
import parseRange from "range-parser";
import type { Blob, BlobStore } from "../platform/store/blob-store";
import { readChecked, readCheckedRange } from "../platform/store/checked-reads";
import { LostBlobError } from "../platform/store/errors";
import { HttpError } from "./problems";

export function bytesAs(type: string) {
  const schema = Type.Unsafe<Readable>({ type: "string", format: "binary" });
  return { description: "The bytes.", content: { [type]: { schema } } };
}

const FILE = bytesAs("application/octet-stream");
export const BLOB_RESPONSES = { 200: FILE, 206: FILE };

/** Gives undefined for the whole file, which also answers a malformed header or several ranges. */
function requestedRange(
  header: string | undefined,
  size: number,
): parseRange.Range | -1 | undefined {
  const ranges = header ? parseRange(size, header, { combine: true }) : -2;
  if (ranges === -1) return -1;
  return ranges !== -2 && ranges.type === "bytes" && ranges.length === 1 ? ranges[0] : undefined;
}

/** Waits for the first chunk, so that a failure up to there gets a status and a message. */
async function started(chunks: AsyncGenerator<Uint8Array>): Promise<Readable> {
  const first = await chunks.next();
  const content = Readable.from(chunks, { objectMode: false });
  if (!first.done) content.unshift(first.value);
  return content;
}

async function nothingOf(store: BlobStore, sha256: string): Promise<Readable> {
  if ((await store.sizeOf(sha256)) === undefined) throw new LostBlobError(sha256, "missing");
  return Readable.from([]);
}

/** Sets the headers for GET or HEAD, of all of a blob or a range, and gives the body. A browser never shows it as a page. */
export async function serveBlob(
  store: BlobStore,
  { sha256, bytes, name }: Blob & { name?: string },
  { method, headers }: Pick<FastifyRequest, "method" | "headers">,
  reply: FastifyReply,
): Promise<Readable> {
  const range = requestedRange(headers.range, bytes);
  if (range === -1) {
    reply.header("content-range", `bytes */${bytes}`);
    throw new HttpError(416, `The file has ${bytes} bytes.`);
  }
  const content =
    method === "HEAD"
      ? await nothingOf(store, sha256)
      : await started(
          range ? readCheckedRange(store, sha256, range) : readChecked(store, { sha256, bytes }),
        );
  if (range) reply.code(206).header("content-range", `bytes ${range.start}-${range.end}/${bytes}`);
  reply.type("application/octet-stream").headers({
    "content-length": range ? range.end - range.start + 1 : bytes,
    "content-disposition": attachment(name),
    "accept-ranges": "bytes",
    "x-content-type-options": "nosniff",
    etag: `"${sha256}"`,
  });
  return content;
}
