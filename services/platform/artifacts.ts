import type { Readable } from "node:stream";
import { isId, paginate, type Database, type Page, type PageRequest } from "./database";
import { digestOf } from "./digest";
import type { Artifact as ArtifactRow, ArtifactFile as FileRow } from "./generated/client";
import type { Blob, BlobStore } from "./store/blob-store";

export interface ArtifactFile extends Blob {
  path: string;
}

/** A typed, immutable manifest over blobs. */
export interface Artifact {
  id: string;
  kind: string;
  /** The hash of the files' paths and contents, whatever the kind and lineage. */
  digest: string;
  parents: string[];
  files: ArtifactFile[];
  createdAt: Date;
}

export interface ArtifactFolder {
  source: string;
  files: readonly ArtifactFile[];
  read(path: string, range?: { start: number; end: number }): Promise<Readable>;
}

function byPath(a: { path: string }, b: { path: string }): number {
  return a.path < b.path ? -1 : 1;
}

function fromRow(row: ArtifactRow & { files: FileRow[] }): Artifact {
  const { id, kind, digest, parents, createdAt } = row;
  const files = row.files.map(({ path, sha256, bytes }) => ({
    path,
    sha256,
    bytes: Number(bytes),
  }));
  return { id, kind, digest, parents, createdAt, files: files.sort(byPath) };
}

export class Artifacts {
  constructor(
    private readonly database: Database,
    private readonly store: BlobStore,
  ) {}

  /** The id follows from the arguments, so making the same artifact twice gives the same one. */
  async create(
    kind: string,
    files: readonly ArtifactFile[],
    parents: string[] = [],
  ): Promise<Artifact> {
    const digest = digestOf(files.toSorted(byPath).map(({ path, sha256 }) => [path, sha256]));
    const id = digestOf({ kind, digest, parents }).slice(0, 24);
    await this.database.$transaction([
      this.database.artifact.createMany({
        data: { id, kind, digest, parents },
        skipDuplicates: true,
      }),
      this.database.artifactFile.createMany({
        data: files.map(({ path, sha256, bytes }) => ({ artifactId: id, path, sha256, bytes })),
        skipDuplicates: true,
      }),
    ]);
    return this.get(id);
  }

  async find(id: string): Promise<Artifact | undefined> {
    if (!isId(id)) return undefined;
    const row = await this.database.artifact.findUnique({
      where: { id },
      include: { files: true },
    });
    return row ? fromRow(row) : undefined;
  }

  async get(id: string): Promise<Artifact> {
    const artifact = await this.find(id);
    if (!artifact) throw new Error(`The artifact ${id} is not in the database.`);
    return artifact;
  }

  async list(request: PageRequest, kind?: string): Promise<Page<Artifact>> {
    const { items, next } = await paginate(request, (page) =>
      this.database.artifact.findMany({
        ...page,
        where: { ...page.where, kind },
        include: { files: true },
      }),
    );
    return { items: items.map(fromRow), next };
  }

  /** Reads an artifact's files by their paths. */
  folder({ id, files }: Artifact): ArtifactFolder {
    const read: ArtifactFolder["read"] = (path, range) => {
      const file = files.find((candidate) => candidate.path === path);
      if (!file) throw new Error(`The artifact ${id} has no file ${path}.`);
      return this.store.read(file.sha256, range);
    };
    return { source: `artifact:${id}`, files, read };
  }
}
