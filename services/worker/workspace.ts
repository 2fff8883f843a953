import { mkdir, mkdtemp, rm, symlink } from "node:fs/promises";
import { dirname, join } from "node:path";
import { Checkpoint } from "../compression/formats/checkpoint";
import { modelFiles } from "../compression/formats/model-files";
import { localFolder } from "../compression/sources/local";
import type { Artifact, ArtifactFile } from "../platform/artifacts";
import type { Platform } from "../platform/platform";
import type { StepMeter } from "./step-meter";

/** A step's folder on this machine: artifacts come into it, and results go from it to the store. */
export class Workspace {
  private readonly checkpoints = new Map<string, Promise<Checkpoint>>();

  private constructor(
    private readonly platform: Platform,
    private readonly meter: StepMeter,
    private readonly root: string,
  ) {}

  static async during<T>(
    platform: Platform,
    meter: StepMeter,
    work: (workspace: Workspace) => Promise<T>,
  ): Promise<T> {
    await mkdir(platform.scratch, { recursive: true });
    const root = await mkdtemp(join(platform.scratch, "step-"));
    try {
      return await work(new Workspace(platform, meter, root));
    } finally {
      await rm(root, { recursive: true, force: true });
    }
  }

  newFolder(): Promise<string> {
    return mkdtemp(join(this.root, "output-"));
  }

  /** Only the model's own files are laid out, so code or pickles in an upload are never in reach. */
  private async layOut(artifact: Artifact): Promise<Checkpoint> {
    const folder = join(this.root, artifact.id);
    for (const { path, sha256 } of await modelFilesOf(this.platform, artifact)) {
      await mkdir(dirname(join(folder, path)), { recursive: true });
      await symlink(await this.platform.store.localPath(sha256), join(folder, path));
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
      const adopt = () => this.platform.store.adopt(join(folder, path));
      stored.push({ path, ...(await this.meter.time("store", adopt)) });
    }
    return stored;
  }
}

export async function modelFilesOf(
  platform: Platform,
  artifact: Artifact,
): Promise<ArtifactFile[]> {
  const wanted = new Set(
    (await modelFiles(platform.artifacts.folder(artifact))).map(({ path }) => path),
  );
  return artifact.files.filter(({ path }) => wanted.has(path));
}
