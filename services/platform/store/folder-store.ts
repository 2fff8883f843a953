import { createHash, randomUUID } from "node:crypto";
import { createReadStream, createWriteStream } from "node:fs";
import { mkdir, open, rename, rm, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { digestOfFile } from "../digest";
import type { Blob, BlobStore } from "./blob-store";

export class FolderStore implements BlobStore {
  constructor(
    private readonly root: string,
    /** For files that are still arriving. It must be on the same file system. */
    private readonly scratch: string,
  ) {}

  async put(content: AsyncIterable<Uint8Array>): Promise<Blob> {
    await mkdir(this.scratch, { recursive: true });
    const draft = join(this.scratch, `upload-${randomUUID()}`);
    const hash = createHash("sha256");
    async function* hashed(): AsyncGenerator<Uint8Array> {
      for await (const chunk of content) {
        hash.update(chunk);
        yield chunk;
      }
    }
    try {
      await pipeline(hashed, createWriteStream(draft, { highWaterMark: 2 ** 20 }));
      return await this.publish(draft, hash.digest("hex"));
    } finally {
      await rm(draft, { force: true });
    }
  }

  async adopt(path: string): Promise<Blob> {
    try {
      return await this.publish(path, await digestOfFile(path));
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "EXDEV") throw error;
      return this.put(createReadStream(path));
    }
  }

  async sizeOf(sha256: string): Promise<number | undefined> {
    try {
      return (await stat(this.pathOf(sha256))).size;
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
      throw error;
    }
  }

  async read(sha256: string, range?: { start: number; end: number }): Promise<Readable> {
    const file = await open(await this.localPath(sha256));
    return file.createReadStream({ ...range, highWaterMark: 2 ** 20 });
  }

  async localPath(sha256: string): Promise<string> {
    if ((await this.sizeOf(sha256)) === undefined) {
      throw new Error(`The store has lost the file ${sha256}. Upload it again.`);
    }
    return this.pathOf(sha256);
  }

  private pathOf(sha256: string): string {
    if (!/^[0-9a-f]{64}$/.test(sha256)) throw new RangeError("That is not a SHA-256 in hex.");
    return join(this.root, sha256.slice(0, 2), sha256);
  }

  private async publish(draft: string, sha256: string): Promise<Blob> {
    const { size: bytes } = await stat(draft);
    if ((await this.sizeOf(sha256)) === bytes) return { sha256, bytes };

    // Flushed before it is named, or a power cut could leave a short file under a good name.
    const file = await open(draft);
    try {
      await file.chmod(0o444);
      await file.sync();
    } finally {
      await file.close();
    }
    const path = this.pathOf(sha256);
    await mkdir(dirname(path), { recursive: true });
    await rename(draft, path);
    return { sha256, bytes };
  }
}
