/** A large file arrives as parts, each a blob of its own, so any gateway can go on with it. */
import { LRUCache } from "lru-cache";
import { createHash } from "node:crypto";
import pLimit from "p-limit";
import pTimeout from "p-timeout";
import type { Blob, Upload, UploadState } from "../api/schemas";
import { formatBytes } from "../compression/quantities";
import { sum } from "../compression/numbers";
import type { Platform } from "../platform/platform";
import { WrongHashError } from "../platform/store/errors";
import { HttpError } from "./problems";

/** Proxies give up on a longer silence. The joining goes on behind the answer. */
const JOIN_PATIENCE_MS = 20_000;

const FILES_AT_ONCE = 8;

async function forEachFile<File>(
  files: readonly File[],
  work: (file: File) => Promise<unknown>,
): Promise<void> {
  const limit = pLimit(FILES_AT_ONCE);
  await Promise.all(files.map((file) => limit(work, file))).finally(() => limit.clearQueue());
}

export function tooLarge(limit: number): HttpError {
  return new HttpError(
    413,
    `A file may have at most ${formatBytes(limit)}. Save the model in smaller shards.`,
  );
}

export class Uploads {
  /** A join that has failed stays here until a request has been told why. */
  private readonly joining = new LRUCache<string, Promise<void>>({ max: 1000 });

  constructor(private readonly platform: Platform) {}

  /** Gives the sizes of those files that the project has sent, which are then safe from sweeping. */
  async claim(project: string, hashes: readonly string[]): Promise<Map<string, number>> {
    const { holds, store } = this.platform;
    const known = await holds.knownTo(project, hashes);
    await holds.take({ project }, known);
    const sizes = new Map<string, number>();
    await forEachFile(known, async (sha256) => {
      const bytes = await store.sizeOf(sha256);
      if (bytes !== undefined) sizes.set(sha256, bytes);
    });
    return sizes;
  }

  /** Stores small files, which one query holds. */
  async putAll(project: string, contents: readonly Buffer[]): Promise<Blob[]> {
    const { holds, store, settings } = this.platform;
    const limit = settings.ESPALIER_MAX_UPLOAD;
    if (contents.some(({ length }) => length > limit)) throw tooLarge(limit);
    const hashes = contents.map((content) => createHash("sha256").update(content).digest("hex"));
    await holds.take({ project }, hashes);
    await forEachFile([...hashes.entries()], ([at, sha256]) =>
      store.putBytes(sha256, contents[at]),
    );
    return hashes.map((sha256, at) => ({ sha256, bytes: contents[at].length }));
  }

  async advance(project: string, upload: Upload): Promise<UploadState> {
    const { sha256, bytes, parts } = upload;
    const maxUploadBytes = this.platform.settings.ESPALIER_MAX_UPLOAD;
    const key = `${project} ${sha256}`;
    if ((await this.claim(project, [sha256])).has(sha256))
      return { state: "complete", missing: [] };
    if (bytes > maxUploadBytes) throw tooLarge(maxUploadBytes);
    if (!parts) return { state: "incomplete", missing: [sha256] };

    let joined = this.joining.get(key);
    if (!joined) {
      const missing = await this.missingParts(project, parts, bytes);
      if (missing.length > 0) return { state: "incomplete", missing };
      joined =
        this.joining.get(key) ??
        this.join(project, sha256, parts).then(() => void this.joining.delete(key));
      this.joining.set(key, joined);
    }
    try {
      const unfinished = await pTimeout(joined, JOIN_PATIENCE_MS, () => "joining" as const);
      return { state: unfinished ?? "complete", missing: [] };
    } catch (error) {
      this.joining.delete(key);
      throw error;
    }
  }

  private async missingParts(project: string, parts: string[], bytes: number): Promise<string[]> {
    const sizes = await this.claim(project, parts);
    const missing = [...new Set(parts)].filter((part) => !sizes.has(part));
    const total = sum(parts.map((part) => sizes.get(part) ?? 0));
    if (missing.length === 0 && total !== bytes) {
      throw new HttpError(422, `The parts have ${total} bytes, not ${bytes}. List each, in order.`);
    }
    return missing;
  }

  private async join(project: string, sha256: string, parts: string[]): Promise<void> {
    const { store, holds } = this.platform;
    async function* content(): AsyncGenerator<Uint8Array> {
      for (const part of parts) yield* await store.read(part);
    }
    try {
      await store.put(content(), { sha256, ...holds.by({ project }) });
    } catch (error) {
      if (!(error instanceof WrongHashError)) throw error;
      // A part may be damaged, and must then be sent again.
      await holds.release({ project }, parts);
      await holds.sweep(parts);
      throw error;
    }
    await holds.release(
      { project },
      parts.filter((part) => part !== sha256),
    );
  }
}
