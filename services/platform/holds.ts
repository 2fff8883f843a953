/**
 * A stored file lives while an artifact names it or a hold keeps it. Whoever writes a file holds it
 * first, so the sweeper can neither miss a file nor take one that is about to be used.
 */
import type { Database, Transaction } from "./database/connection";
import { Prisma } from "./generated/client";
import type { BlobStore, WriteOptions } from "./store/blob-store";

/** How long an uploaded file waits to be named by an artifact. */
const UPLOAD_HOURS = 24;
const SWEPT_AT_ONCE = 1000;
/** Postgres has room for a few thousand locks, among all its clients. */
const LOCKED_AT_ONCE = 256;
/** Holds a deleted artifact's files, lapsed from the start, until they have been swept. */
const DELETED = "deleted";

const HAS_LAPSED = Prisma.sql`CASE
  WHEN "Hold"."expiresAt" IS NOT NULL THEN "Hold"."expiresAt" < now()
  ELSE NOT EXISTS (
    SELECT FROM "Job" WHERE "Job"."id" = "Hold"."holder" AND "status" IN ('queued', 'running'))
  END`;

/** A job, until it ends, or a project that is uploading. */
export type Holder = { jobId: string } | { project: string };

function nameOf(holder: Holder): string {
  return "jobId" in holder ? holder.jobId : `project:${holder.project}`;
}

export async function markForSweeping(
  transaction: Transaction,
  hashes: readonly string[],
): Promise<void> {
  const data = hashes.map((sha256) => ({ sha256, holder: DELETED, expiresAt: new Date(0) }));
  await transaction.hold.createMany({ data, skipDuplicates: true });
}

export class Holds {
  constructor(
    private readonly database: Database,
    private readonly store: BlobStore,
  ) {}

  /** Waits for a sweep of the same files to end. */
  async take(holder: Holder, hashes: readonly string[]): Promise<void> {
    const hours = "jobId" in holder ? null : UPLOAD_HOURS;
    // Every writer locks rows in one order, so that no two wait for each other.
    const sorted = [...new Set(hashes)].sort();
    for (let start = 0; start < sorted.length; start += LOCKED_AT_ONCE) {
      await this.database.$executeRaw`
        INSERT INTO "Hold" ("sha256", "holder", "expiresAt")
        SELECT "sha256", ${nameOf(holder)}, now() + make_interval(hours => ${hours}::int)
        FROM unnest(${sorted.slice(start, start + LOCKED_AT_ONCE)}::text[]) "sha256",
          pg_advisory_xact_lock_shared(hashtextextended("sha256", 0))
        ON CONFLICT ("sha256", "holder") DO UPDATE SET "expiresAt" = excluded."expiresAt"`;
    }
  }

  /** The option that makes a write to the store hold its file. */
  by(holder: Holder): Pick<WriteOptions, "beforePublishing"> {
    return { beforePublishing: (sha256) => this.take(holder, [sha256]) };
  }

  async release(holder: Holder, hashes: readonly string[]): Promise<void> {
    await this.database.$executeRaw`
      UPDATE "Hold" SET "expiresAt" = 'epoch' WHERE ("sha256", "holder") IN (
        SELECT "sha256", "holder" FROM "Hold"
        WHERE "holder" = ${nameOf(holder)} AND "sha256" = ANY(${hashes})
        ORDER BY "sha256" FOR UPDATE)`;
  }

  /** Knowing a hash is not enough: a project must have sent the file, or have it in an artifact. */
  async knownTo(project: string, hashes: readonly string[]): Promise<string[]> {
    const rows = await this.database.$queryRaw<{ sha256: string }[]>`
      SELECT "sha256" FROM "ArtifactFile" JOIN "Artifact" ON "id" = "artifactId"
      WHERE "sha256" = ANY(${hashes}) AND "project" = ${project}
      UNION
      SELECT "sha256" FROM "Hold"
      WHERE "sha256" = ANY(${hashes}) AND "holder" = ${nameOf({ project })}`;
    return rows.map(({ sha256 }) => sha256);
  }

  async isKnownTo(project: string, sha256: string): Promise<boolean> {
    return (await this.knownTo(project, [sha256])).length > 0;
  }

  /** Whether an artifact of any project has the file. */
  async isNamed(sha256: string): Promise<boolean> {
    return (await this.database.artifactFile.findFirst({ where: { sha256 } })) !== null;
  }

  /** Frees the files that nothing uses, of those given or else of some whose holds have lapsed. */
  async sweep(hashes?: readonly string[]): Promise<void> {
    for (const sha256 of hashes ?? (await this.withLapsedHolds())) await this.freeIfUnused(sha256);
  }

  private async withLapsedHolds(): Promise<string[]> {
    // Most are of files that an artifact names, and deleting that artifact marks them again.
    await this.database.$executeRaw`
      DELETE FROM "Hold" WHERE ("sha256", "holder") IN (
        SELECT "sha256", "holder" FROM "Hold" WHERE "holder" <> ${DELETED} AND ${HAS_LAPSED}
          AND EXISTS (SELECT FROM "ArtifactFile" WHERE "ArtifactFile"."sha256" = "Hold"."sha256")
        FOR UPDATE SKIP LOCKED)`;
    const rows = await this.database.$queryRaw<{ sha256: string }[]>`
      SELECT DISTINCT "sha256" FROM "Hold" WHERE ${HAS_LAPSED} LIMIT ${SWEPT_AT_ONCE}`;
    return rows.map(({ sha256 }) => sha256);
  }

  private freeIfUnused(sha256: string): Promise<void> {
    return this.database.$transaction(async (transaction) => {
      await transaction.$executeRaw`SELECT pg_advisory_xact_lock(hashtextextended(${sha256}, 0))`;
      await transaction.$executeRaw`DELETE FROM "Hold" WHERE "sha256" = ${sha256} AND ${HAS_LAPSED}`;
      // Holds first: a writer lets go of one only after its artifact exists.
      const where = { sha256 };
      if (await transaction.hold.findFirst({ where })) return;
      if (await transaction.artifactFile.findFirst({ where })) return;
      await this.store.remove(sha256);
    });
  }
}
