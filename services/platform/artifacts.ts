import { batched } from "./batched";
import type { Database } from "./database/connection";
import { isMissingReference } from "./database/errors";
import { type Page, type PagePlace, type PageRequest, paginate, placeOf } from "./database/paging";
import { artifactsMatching, isId, keywordsOf } from "./database/search";
import { digestOf } from "./digest";
import type { Artifact as ArtifactRow, ArtifactFile as FileRow, Prisma } from "./generated/client";
import { DEFAULT_PROJECT, inProject } from "./projects";
import type { Blob, BlobStore } from "./store/blob-store";
import { readChecked } from "./store/checked-reads";

export interface ArtifactFile extends Blob {
  path: string;
}

/** A typed, immutable manifest over blobs. */
export interface Artifact {
  id: string;
  kind: string;
  /** What it was called when it was first made. It may be empty. */
  name: string;
  /** The hash of the files' paths and contents, whatever the kind and lineage. */
  digest: string;
  parents: string[];
  files: ArtifactFile[];
  createdAt: Date;
  /** How a job's result or export missed its floor, and whether a user has accepted that. */
  failure: { message: string; isAccepted: boolean } | null;
}

export interface ArtifactFilter {
  kind?: string;
  /** The id of an artifact that they were made from. */
  parent?: string;
  search?: string;
}

export interface ArtifactFolder {
  source: string;
  name: string;
  files: readonly ArtifactFile[];
  read(path: string, range?: { start: number; end: number }): Promise<AsyncIterable<Uint8Array>>;
}

function byPath(a: { path: string }, b: { path: string }): number {
  return a.path < b.path ? -1 : 1;
}

export function digestOfFiles(files: readonly ArtifactFile[]): string {
  return digestOf(files.toSorted(byPath).map(({ path, sha256 }) => [path, sha256]));
}

function fromRow(row: ArtifactRow & { files: FileRow[] }): Artifact {
  const { id, kind, name, digest, parents, createdAt } = row;
  const files = row.files.map(({ path, sha256, bytes }) => ({
    path,
    sha256,
    bytes: Number(bytes),
  }));
  const failure =
    row.failure === null ? null : { message: row.failure, isAccepted: row.isAccepted };
  return { id, kind, name, digest, parents, createdAt, failure, files: files.sort(byPath) };
}

type ReadFile = (
  file: ArtifactFile,
  range?: { start: number; end: number },
) => Promise<AsyncIterable<Uint8Array>>;

/** Reads an artifact's files by their paths. */
export function folderOf({ id, name, files }: Artifact, readFile: ReadFile): ArtifactFolder {
  const named = new Map(files.map((file) => [file.path, file]));
  const read: ArtifactFolder["read"] = (path, range) => {
    const file = named.get(path);
    if (!file) throw new Error(`The artifact ${id} has no file ${path}.`);
    return readFile(file, range);
  };
  return { source: `artifact:${id}`, name, files, read };
}

/** Whole files are checked. A range is not, so that reading a header does not hash its weights. */
export function storedFolder(artifact: Artifact, store: BlobStore): ArtifactFolder {
  return folderOf(artifact, async (file, range) =>
    range ? store.read(file.sha256, range) : readChecked(store, file),
  );
}

/** One project's artifacts. */
export class Artifacts {
  private readonly byId = batched(async (ids: string[]) => {
    const where = { id: { in: [...new Set(ids)] }, project: this.project };
    const rows = await this.database.artifact.findMany({ where, include: { files: true } });
    const found = new Map(rows.map((row) => [row.id, fromRow(row)]));
    return ids.map((id) => found.get(id));
  });

  constructor(
    private readonly database: Database,
    private readonly store: BlobStore,
    private readonly project = DEFAULT_PROJECT,
  ) {}

  /** The id follows from the kind, files and parents, so making it twice gives the same one. */
  async create(
    kind: string,
    files: readonly ArtifactFile[],
    parents: string[] = [],
    /** `jobId` is the job that made it. */
    { name, jobId, failure }: { name?: string; jobId?: string; failure?: string } = {},
  ): Promise<Artifact> {
    const digest = digestOfFiles(files);
    const { project } = this;
    const id = digestOf(inProject(project, { kind, digest, parents })).slice(0, 24);
    await this.database.$transaction([
      this.database.artifact.createMany({
        data: {
          id,
          project,
          kind,
          name,
          keywords: keywordsOf(name ?? ""),
          digest,
          parents,
          failure,
        },
        skipDuplicates: true,
      }),
      // Prisma would hold up the event loop while it built a statement of thousands of rows.
      this.database.$executeRaw`
        INSERT INTO "ArtifactFile" ("artifactId", "path", "sha256", "bytes")
        SELECT ${id}, "path", "sha256", "bytes"
        FROM json_to_recordset(${JSON.stringify(files)}::text::json)
          AS files ("path" text, "sha256" text, "bytes" bigint)
        ON CONFLICT DO NOTHING`,
      ...(jobId ? [this.asOutputsOf(jobId, [id])] : []),
    ]);
    return this.get(id);
  }

  /** Accepts a failed result, and its exports, which are among its parents. */
  async accept({ id, parents }: Artifact): Promise<Artifact> {
    await this.database.artifact.updateMany({
      where: {
        project: this.project,
        failure: { not: null },
        OR: [{ id }, { id: { in: parents }, kind: "export" }],
      },
      data: { isAccepted: true },
    });
    return this.get(id);
  }

  private asOutputsOf(jobId: string, ids: readonly string[]): Prisma.PrismaPromise<unknown> {
    const data = ids.map((artifactId) => ({ jobId, artifactId, isOutput: true }));
    return this.database.jobArtifact.createMany({ data, skipDuplicates: true });
  }

  /** Gives a job the results of an earlier one, which then cannot be deleted until it ends. */
  async reuse(jobId: string, ids: readonly string[]): Promise<Artifact[] | undefined> {
    try {
      await this.asOutputsOf(jobId, ids);
    } catch (error) {
      if (isMissingReference(error)) return undefined;
      throw error;
    }
    return Promise.all(ids.map((id) => this.get(id)));
  }

  async find(id: string): Promise<Artifact | undefined> {
    return isId(id) ? this.byId.load(id) : undefined;
  }

  async get(id: string): Promise<Artifact> {
    const artifact = await this.find(id);
    if (!artifact) throw new Error(`The artifact ${id} is not in the database.`);
    return artifact;
  }

  private whereOf({ kind, parent, search }: ArtifactFilter): Prisma.ArtifactWhereInput {
    return {
      project: this.project,
      kind,
      ...(parent && { parents: { has: parent } }),
      ...(search && artifactsMatching(search)),
    };
  }

  placeOf(request: PageRequest, filter: ArtifactFilter): Promise<PagePlace> {
    const [{ artifact }, where] = [this.database, this.whereOf(filter)];
    return placeOf(request, {
      count: (part) => artifact.count({ where: { ...part, ...where } }),
      findFirst: (query) => artifact.findFirst({ ...query, where: { ...query.where, ...where } }),
    });
  }

  /** The models that have all of these files, newest first. */
  async modelsWith(hashes: readonly string[]): Promise<Artifact[]> {
    const rows = await this.database.artifact.findMany({
      where: { project: this.project, kind: "model", files: { some: { sha256: hashes[0] } } },
      orderBy: { serial: "desc" },
      include: { files: true },
    });
    const hasAll = ({ files }: Artifact): boolean =>
      hashes.every((hash) => files.some(({ sha256 }) => sha256 === hash));
    return rows.map(fromRow).filter(hasAll);
  }

  async list(request: PageRequest, filter: ArtifactFilter = {}): Promise<Page<Artifact>> {
    const where = this.whereOf(filter);
    const { items, next } = await paginate(request, (page) =>
      this.database.artifact.findMany({
        ...page,
        where: { ...page.where, ...where },
        include: { files: true },
      }),
    );
    return { items: items.map(fromRow), next };
  }

  folder(artifact: Artifact): ArtifactFolder {
    return storedFolder(artifact, this.store);
  }
}
