import { randomUUID } from "node:crypto";
import { link, mkdir, mkdtemp, rm, symlink } from "node:fs/promises";
import { dirname, join } from "node:path";
import { Checkpoint } from "../compression/formats/checkpoint";
import { modelFiles } from "../compression/formats/model-files";
import { localFolder } from "../compression/sources/local";
import type { Artifact, ArtifactFile } from "../platform/artifacts";
import type { JobStorage } from "./job-storage";
import type { StepMeter } from "./step-meter";

/** A step's folder on this machine: artifacts come into it, and results go from it to the store. */
export class Workspace {
  private readonly checkpoints = new Map<string, Promise<Checkpoint>>();

  private constructor(
    private readonly storage: JobStorage,
    private readonly meter: StepMeter,
    private readonly root: string,
  ) {}

  static async during<T>(
    scratch: string,
    storage: JobStorage,
    meter: StepMeter,
    work: (workspace: Workspace) => Promise<T>,
  ): Promise<T> {
    await mkdir(scratch, { recursive: true });
    const root = await mkdtemp(join(scratch, "step-"));
    try {
      return await work(new Workspace(storage, meter, root));
    } finally {
      await rm(root, { recursive: true, force: true });
    }
  }

  newFolder(): Promise<string> {
    return mkdtemp(join(this.root, "output-"));
  }

  /** A hard link keeps the file's bytes even if the disk cache lets go of it. */
  private async place(sha256: string, path: string): Promise<void> {
    const source = await this.meter.time("store", () => this.storage.localPath(sha256));
    await link(source, path).catch((error: NodeJS.ErrnoException) => {
      if (error.code === "ENOENT") throw error;
      return symlink(source, path);
    });
  }

  /** The path of a blob, for reading. */
  async file(sha256: string): Promise<string> {
    const path = join(this.root, randomUUID());
    await this.place(sha256, path);
    return path;
  }

  /** Only the model's own files are laid out, so code or pickles in an upload are never in reach. */
  private async layOut(artifact: Artifact): Promise<Checkpoint> {
    const folder = join(this.root, artifact.id);
    for (const { path, sha256 } of await modelFilesOf(this.storage, artifact)) {
      await mkdir(dirname(join(folder, path)), { recursive: true });
      await this.place(sha256, join(folder, path));
    }
    return Checkpoint.open(folder);
  }

  /** The same artifact gives the same object, which a session then loads only once. */
  checkpoint(artifact: Artifact): Promise<Checkpoint> {
    const checkpoint = this.checkpoints.get(artifact.id) ?? this.layOut(artifact);
    this.checkpoints.set(artifact.id, checkpoint);
    return checkpoint;
  }

  /** Moves a folder's files into the store. */
  async store(folder: string): Promise<ArtifactFile[]> {
    const stored: ArtifactFile[] = [];
    for (const { path } of (await localFolder(folder)).files) {
      const adopt = () => this.storage.adopt(join(folder, path));
      stored.push({ path, ...(await this.meter.time("store", adopt)) });
    }
    return stored;
  }
}

export async function modelFilesOf(
  storage: JobStorage,
  artifact: Artifact,
): Promise<ArtifactFile[]> {
  const wanted = new Set((await modelFiles(storage.folder(artifact))).map(({ path }) => path));
  return artifact.files.filter(({ path }) => wanted.has(path));
}
