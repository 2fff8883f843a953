import type { Readable } from "node:stream";

export interface Blob {
  sha256: string;
  bytes: number;
}

/** Immutable files, each known by its SHA-256. A blob appears whole or not at all. */
export interface BlobStore {
  put(content: AsyncIterable<Uint8Array>): Promise<Blob>;
  /** Takes a local file, which may be gone afterwards. */
  adopt(path: string): Promise<Blob>;
  /** Its size, or undefined if it is not there. */
  sizeOf(sha256: string): Promise<number | undefined>;
  /** The range includes both ends. */
  read(sha256: string, range?: { start: number; end: number }): Promise<Readable>;
  /** A file on this machine with the blob's content, for reading only. */
  localPath(sha256: string): Promise<string>;
}
