/**
 * Reads blobs so that a damaged one never arrives complete: the read throws before its last bytes.
 * That blob is also set aside, so that the next upload of it mends the store.
 */
import { LRUCache } from "lru-cache";
import { createHash } from "node:crypto";
import pTimeout from "p-timeout";
import type { Blob, BlobStore } from "./blob-store";
import { LostBlobError, StoreUnavailableError, WrongHashError } from "./errors";
import { VerifiedContent } from "./verified-content";

/** Each check is under its blob's hash and stamp. */
const checks = new LRUCache<string, Promise<void>>({ max: 10_000 });
/** A range of a larger file starts before the file is checked, or its reader would time out. */
const CHECK_PATIENCE_MS = 2000;

/** Holds back the last chunk until `content` has ended and `approval` has resolved. */
async function* untilApproved(
  content: AsyncIterable<Uint8Array>,
  approval?: Promise<void>,
): AsyncGenerator<Uint8Array> {
  let held: Uint8Array | undefined;
  for await (const chunk of content) {
    if (held) yield held;
    held = chunk;
  }
  await approval;
  if (held) yield held;
}

async function check(store: BlobStore, sha256: string): Promise<void> {
  const hash = createHash("sha256");
  for await (const chunk of await store.read(sha256)) hash.update(chunk as Uint8Array);
  if (hash.digest("hex") === sha256) return;
  await store.setAside(sha256);
  throw new LostBlobError(sha256, "damaged");
}

export async function* readChecked(
  store: BlobStore,
  { sha256, bytes }: Blob,
): AsyncGenerator<Uint8Array> {
  const content = new VerifiedContent(await store.read(sha256), sha256);
  try {
    for await (const chunk of untilApproved(content)) {
      // A file that has grown would otherwise reach its stated size before its end.
      if (content.blob.bytes > bytes) throw new WrongHashError(sha256, "another");
      yield chunk;
    }
  } catch (error) {
    if (!(error instanceof WrongHashError)) throw error;
    // The stored file is blamed only if a second read has the damage too.
    await check(store, sha256);
    throw new StoreUnavailableError(`The file ${sha256} was damaged on its way from the store.`);
  }
}

/** The range includes both ends. The whole blob is hashed, unless it is unchanged since it last was. */
export async function* readCheckedRange(
  store: BlobStore,
  sha256: string,
  range: { start: number; end: number },
): AsyncGenerator<Uint8Array> {
  const key = `${sha256} ${await store.stampOf(sha256)}`;
  const checked = checks.get(key) ?? check(store, sha256);
  checks.set(key, checked);
  checked.catch(() => checks.delete(key));
  await pTimeout(checked, CHECK_PATIENCE_MS, () => {});
  yield* untilApproved(await store.read(sha256, range), checked);
}
