import { createReadStream } from "node:fs";
import type { Folder } from "../compression/sources/folder";
import type { HubAccess } from "../compression/sources/hub";
import { type Artifact, type ArtifactFile, folderOf } from "../platform/artifacts";
import { sweepIntermediates } from "../platform/intermediates";
import type { Job } from "../platform/jobs";
import type { Platform, Project } from "../platform/platform";
import type { Blob } from "../platform/store/blob-store";
import { LostBlobError } from "../platform/store/errors";
import type { WorkerMetrics } from "./metrics";

/** The kind of work, and all that its result depends on. */
export type CacheKey = { work: string } & Record<string, unknown>;

/**
 * A job's way to files, artifacts and cached work. It stays within the job's project, checks every
 * file that it reads, and keeps what the job uses from being deleted.
 */
export class JobStorage {
  private readonly project: Project;

  constructor(
    private readonly platform: Platform,
    private readonly job: Pick<Job, "id" | "project" | "tokensPerBatch">,
    private readonly metrics: WorkerMetrics,
    private readonly signal: AbortSignal,
  ) {
    this.project = platform.project(job.project);
  }

  /** Finds an artifact by its id, or as a recipe names it. */
  artifact(source: string): Promise<Artifact> {
    return this.project.artifacts.get(source.replace(/^artifact:/, ""));
  }

  hubAccess(): Promise<HubAccess> {
    return this.project.hubTokens.access();
  }

  localPath(sha256: string): Promise<string> {
    return this.platform.store.localPath(sha256, this.signal);
  }

  folder(artifact: Artifact): Folder {
    return folderOf(artifact, async ({ sha256 }, range) =>
      createReadStream(await this.localPath(sha256), { ...range, highWaterMark: 2 ** 20 }),
    );
  }

  put(content: AsyncIterable<Uint8Array>, sha256?: string): Promise<Blob> {
    const { store, holds } = this.platform;
    return store.put(content, { sha256, ...holds.by({ jobId: this.job.id }) });
  }

  /** Whether the project has this file already, and it is sound. The job then holds it. */
  async has(sha256: string): Promise<boolean> {
    const { holds } = this.platform;
    await holds.take({ jobId: this.job.id }, [sha256]);
    return (await holds.isKnownTo(this.job.project, sha256)) && this.isSound(sha256);
  }

  /** Keeps a downloaded file as an upload is kept, so that a later attempt or job finds it. */
  keepUnpublished(sha256: string): Promise<void> {
    return this.platform.holds.take({ project: this.job.project }, [sha256]);
  }

  releaseUnpublished(hashes: readonly string[]): Promise<void> {
    return this.platform.holds.release({ project: this.job.project }, hashes);
  }

  adopt(path: string): Promise<Blob> {
    const { store, holds } = this.platform;
    return store.adopt(path, holds.by({ jobId: this.job.id }));
  }

  async publish(
    kind: string,
    name: string,
    files: ArtifactFile[],
    parents: string[] = [],
    failure?: string,
  ): Promise<string> {
    return (
      await this.project.artifacts.create(kind, files, parents, {
        name,
        jobId: this.job.id,
        failure,
      })
    ).id;
  }

  /** Lets go of the intermediates of a stage whose result is stored. */
  dropIntermediates(): Promise<void> {
    return sweepIntermediates(this.platform, this.job.id);
  }

  /** A value that names artifacts is taken from the cache only if they are all still whole. */
  async remember<T>(
    inputs: CacheKey,
    compute: () => Promise<T>,
    artifactsOf?: (value: T) => string[],
  ): Promise<{ value: T; cached: boolean }> {
    // Smaller batches add in another order, and other jobs must not inherit the difference.
    const { tokensPerBatch } = this.job;
    const isDownload = inputs.work === "download";
    const key = tokensPerBatch && !isDownload ? { inputs, tokensPerBatch } : inputs;
    const isUsable = artifactsOf && ((value: T) => this.areWhole(artifactsOf(value)));
    const result = await this.project.cache.remember(key, compute, {
      jobId: this.job.id,
      isPermanent: isDownload,
      isUsable,
    });
    this.metrics.cache.inc({ work: inputs.work, outcome: result.cached ? "hit" : "miss" });
    return result;
  }

  private async areWhole(ids: string[]): Promise<boolean> {
    const artifacts = await this.project.artifacts.reuse(this.job.id, ids);
    if (!artifacts) return false;
    for (const { sha256 } of artifacts.flatMap(({ files }) => files)) {
      if (!(await this.isSound(sha256))) return false;
    }
    return true;
  }

  private async isSound(sha256: string): Promise<boolean> {
    // A copy on this machine is of no use to the next worker, or to the user.
    if ((await this.platform.store.sizeOf(sha256)) === undefined) return false;
    try {
      await this.localPath(sha256);
      return true;
    } catch (error) {
      if (error instanceof LostBlobError) return false;
      throw error;
    }
  }
}
