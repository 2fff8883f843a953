import type { Readable } from "node:stream";

export interface Blob {
  sha256: string;
  bytes: number;
}

export interface WriteOptions {
  /** What the content must hash to. Knowing it, a remote store needs no copy on this machine. */
  sha256?: string;
  /** Awaited once the hash is known, before the blob can be seen. */
  beforePublishing?: (sha256: string) => Promise<void>;
}

/** Immutable files, each known by its SHA-256. A blob appears whole or not at all. */
export interface BlobStore {
  put(content: AsyncIterable<Uint8Array>, options?: WriteOptions): Promise<Blob>;
  /** Stores a small file for less than `put` costs. The caller has hashed it, and holds it. */
  putBytes(sha256: string, content: Uint8Array): Promise<void>;
  /** Takes a local file, which may be gone afterwards. */
  adopt(path: string, options?: Pick<WriteOptions, "beforePublishing">): Promise<Blob>;
  /** Gives the blob's size, or undefined if it is not there. */
  sizeOf(sha256: string): Promise<number | undefined>;
  /** Gives a text that changes whenever the blob is written, or undefined if it is not there. */
  stampOf(sha256: string): Promise<string | undefined>;
  /** The range includes both ends. The bytes are not checked, as they are by `readChecked`. */
  read(sha256: string, range?: { start: number; end: number }): Promise<Readable>;
  /**
   * A file on this machine with the blob's content, for reading only. A blob that does not match
   * its hash is set aside, so that the next upload of it mends the store.
   */
  localPath(sha256: string, signal?: AbortSignal): Promise<string>;
  /** Takes a damaged blob out of use, and keeps it for the operator. */
  setAside(sha256: string): Promise<void>;
  remove(sha256: string): Promise<void>;
  /** A URL that needs no key, from a store that serves downloads itself. */
  presign?(sha256: string, seconds: number, contentDisposition?: string): Promise<string>;
  /** Throws unless the store can be used. */
  check(): Promise<void>;
}

/** A blob has the same name in a folder and in a bucket, so one can be copied to the other. */
export function blobName(sha256: string): string {
  if (!/^[0-9a-f]{64}$/.test(sha256)) throw new RangeError("That is not a SHA-256 in hex.");
  return `${sha256.slice(0, 2)}/${sha256}`;
}
