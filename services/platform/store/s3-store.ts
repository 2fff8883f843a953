import { createReadStream } from "node:fs";
import { addAbortSignal, Readable } from "node:stream";
import { digestOfFile } from "../digest";
import { type Blob, blobName, type BlobStore, type WriteOptions } from "./blob-store";
import type { Bucket } from "./bucket";
import type { DiskCache } from "./disk-cache";
import { LostBlobError, WrongHashError } from "./errors";
import { VerifiedContent, withDraft } from "./verified-content";

/** Damage is blamed on the stored file only when a second download has it too. */
const DOWNLOADS = 2;

export class S3Store implements BlobStore {
  constructor(
    private readonly bucket: Bucket,
    private readonly cache: DiskCache,
    private readonly scratch: string,
  ) {}

  put(content: AsyncIterable<Uint8Array>, options: WriteOptions = {}): Promise<Blob> {
    if (options.sha256) return this.send(content, options.sha256, options);
    // An object's key is its hash, which is known only at the end.
    return withDraft(this.scratch, new VerifiedContent(content), (draft, { sha256 }) =>
      this.sendFile(draft, sha256, options),
    );
  }

  async putBytes(sha256: string, content: Uint8Array): Promise<void> {
    await this.send(Readable.from([content]), sha256, {});
  }

  async adopt(path: string, options: WriteOptions = {}): Promise<Blob> {
    const blob = await this.sendFile(path, await digestOfFile(path), options);
    // The job's next step is likely to run here, and to read it.
    await this.cache.adopt(path, blob.bytes);
    return blob;
  }

  async sizeOf(sha256: string): Promise<number | undefined> {
    return this.bucket.sizeOf(blobName(sha256));
  }

  stampOf(sha256: string): Promise<string | undefined> {
    return this.bucket.etagOf(blobName(sha256));
  }

  async read(sha256: string, range?: { start: number; end: number }): Promise<Readable> {
    const content = await this.bucket.read(blobName(sha256), range);
    if (!content) throw new LostBlobError(sha256, "missing");
    return content;
  }

  async localPath(sha256: string, signal?: AbortSignal): Promise<string> {
    const cached = await this.cache.find(sha256);
    if (cached) return cached;
    for (let download = 0; download < DOWNLOADS; download++) {
      const bytes = (await this.sizeOf(sha256)) ?? 0;
      const content = await this.read(sha256);
      try {
        return await this.cache.fill(sha256, bytes, stoppable(content, signal));
      } catch (error) {
        if (!(error instanceof WrongHashError)) throw error;
      } finally {
        content.destroy();
      }
    }
    await this.setAside(sha256);
    throw new LostBlobError(sha256, "damaged");
  }

  async setAside(sha256: string): Promise<void> {
    const key = blobName(sha256);
    // S3 copies at most 5 GiB at once. A larger file is of no more use for being kept.
    await this.bucket.copy(key, `${key}.damaged`).catch(() => {});
    await this.bucket.remove(key);
  }

  async remove(sha256: string): Promise<void> {
    const key = blobName(sha256);
    for (const name of [key, `${key}.damaged`]) await this.bucket.remove(name);
    await this.cache.remove(sha256);
  }

  presign(sha256: string, seconds: number, contentDisposition?: string): Promise<string> {
    return this.bucket.presign(blobName(sha256), seconds, contentDisposition);
  }

  check(): Promise<void> {
    return this.bucket.createIfMissing();
  }

  private sendFile(path: string, sha256: string, options: WriteOptions): Promise<Blob> {
    return this.send(createReadStream(path, { highWaterMark: 2 ** 20 }), sha256, options);
  }

  private async send(
    content: AsyncIterable<Uint8Array>,
    sha256: string,
    { beforePublishing }: WriteOptions,
  ): Promise<Blob> {
    const verified = new VerifiedContent(content, sha256);
    await this.bucket.write(blobName(sha256), verified, async () => beforePublishing?.(sha256));
    return verified.blob;
  }
}

async function* stoppable(content: Readable, signal?: AbortSignal): AsyncGenerator<Uint8Array> {
  yield* signal ? addAbortSignal(signal, content) : content;
}
