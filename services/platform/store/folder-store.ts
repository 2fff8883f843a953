import { LRUCache } from "lru-cache";
import { randomUUID } from "node:crypto";
import { createReadStream, type Stats } from "node:fs";
import { mkdir, open, rename, rm, stat, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { Readable } from "node:stream";
import { digestOfFile } from "../digest";
import { type Blob, blobName, type BlobStore, type WriteOptions } from "./blob-store";
import { LostBlobError } from "./errors";
import { VerifiedContent, withDraft } from "./verified-content";

const REMEMBERED_CHECKS = 10_000;

/** Changes whenever the file is written or replaced. */
function stampOf({ ino, size, mtimeMs }: Stats): string {
  return `${ino} ${size} ${mtimeMs}`;
}

/** Makes the folder only if it turns out to be missing. */
async function inFolderOf(path: string, write: () => Promise<void>): Promise<void> {
  try {
    await write();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ENOENT") throw error;
    await mkdir(dirname(path), { recursive: true });
    await write();
  }
}

export class FolderStore implements BlobStore {
  /** The stamps that files had when they last matched their hashes. */
  private readonly checked = new LRUCache<string, string>({ max: REMEMBERED_CHECKS });

  constructor(
    private readonly root: string,
    /** The folder for files that are still arriving, on the same file system as the root. */
    private readonly scratch: string,
  ) {}

  put(content: AsyncIterable<Uint8Array>, options: WriteOptions = {}): Promise<Blob> {
    return withDraft(
      this.scratch,
      new VerifiedContent(content, options.sha256),
      (draft, { sha256 }) => this.publish(draft, sha256, options),
    );
  }

  async putBytes(sha256: string, content: Uint8Array): Promise<void> {
    const [draft, path] = [join(this.scratch, `draft-${randomUUID()}`), this.pathOf(sha256)];
    try {
      await inFolderOf(draft, () => writeFile(draft, content, { mode: 0o444, flush: true }));
      await inFolderOf(path, () => rename(draft, path));
    } catch (error) {
      await rm(draft, { force: true });
      throw error;
    }
  }

  async adopt(path: string, options: WriteOptions = {}): Promise<Blob> {
    try {
      return await this.publish(path, await digestOfFile(path), options);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "EXDEV") throw error;
      return this.put(createReadStream(path), options);
    }
  }

  async sizeOf(sha256: string): Promise<number | undefined> {
    return (await this.statOf(sha256))?.size;
  }

  async stampOf(sha256: string): Promise<string | undefined> {
    const found = await this.statOf(sha256);
    return found && stampOf(found);
  }

  async read(sha256: string, range?: { start: number; end: number }): Promise<Readable> {
    const found = await this.statOf(sha256);
    if (!found) throw new LostBlobError(sha256, "missing");
    const file = await open(this.pathOf(sha256));
    // Each read allocates a buffer of this size, which is costly for thousands of small files.
    return file.createReadStream({ ...range, highWaterMark: Math.min(found.size + 1, 2 ** 20) });
  }

  async localPath(sha256: string): Promise<string> {
    const [path, found] = [this.pathOf(sha256), await this.statOf(sha256)];
    if (!found) throw new LostBlobError(sha256, "missing");
    if (this.checked.get(sha256) === stampOf(found)) return path;
    if ((await digestOfFile(path)) !== sha256) {
      await this.setAside(sha256);
      throw new LostBlobError(sha256, "damaged");
    }
    this.checked.set(sha256, stampOf(found));
    return path;
  }

  async setAside(sha256: string): Promise<void> {
    const path = this.pathOf(sha256);
    await rename(path, `${path}.damaged`).catch((error: NodeJS.ErrnoException) => {
      // Another reader may have found the damage first.
      if (error.code !== "ENOENT") throw error;
    });
  }

  async remove(sha256: string): Promise<void> {
    const path = this.pathOf(sha256);
    for (const name of [path, `${path}.damaged`]) await rm(name, { force: true });
  }

  async check(): Promise<void> {
    await mkdir(this.root, { recursive: true });
  }

  private pathOf(sha256: string): string {
    return join(this.root, blobName(sha256));
  }

  private async statOf(sha256: string): Promise<Stats | undefined> {
    try {
      return await stat(this.pathOf(sha256));
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
      throw error;
    }
  }

  /** Replaces a file that is there already, which may be damaged. */
  private async publish(draft: string, sha256: string, options: WriteOptions): Promise<Blob> {
    // Flushed before it is named, or a power cut could leave a short file under a good name.
    const file = await open(draft);
    try {
      await file.chmod(0o444);
      await file.sync();
    } finally {
      await file.close();
    }
    const written = await stat(draft);
    await options.beforePublishing?.(sha256);
    const path = this.pathOf(sha256);
    await mkdir(dirname(path), { recursive: true });
    await rename(draft, path);
    this.checked.set(sha256, stampOf(written));
    return { sha256, bytes: written.size };
  }
}
