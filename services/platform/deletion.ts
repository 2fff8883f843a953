import { forgetWorkOf } from "./cache";
import type { Database, Transaction } from "./database/connection";
import { isId } from "./database/search";
import type { JobEvent } from "./generated/client";
import { type Holds, markForSweeping } from "./holds";
import { ACTIVE, isActive } from "./jobs";

/** What was to be deleted is needed by a job that has not ended. */
export class InUseError extends Error {
  override readonly name = "InUseError";
}

/** Makes a job that is about to use one of these wait, and then find it gone. */
export async function lockArtifacts(
  transaction: Transaction,
  ids: readonly string[],
): Promise<void> {
  await transaction.$executeRaw`
    SELECT FROM "Artifact" WHERE "id" = ANY(${ids}) ORDER BY "id" FOR UPDATE`;
}

/** Gives these artifacts' children the parents' own sources, so that a lineage has no gap. */
async function closeLineages(transaction: Transaction, ids: string[]): Promise<void> {
  const removed = await transaction.artifact.findMany({
    where: { id: { in: ids }, parents: { isEmpty: false } },
  });
  // A checkpoint's further parents are its exports.
  const sources = new Map(
    removed.map(({ id, kind, parents }) => [
      id,
      kind === "checkpoint" ? parents.slice(0, 1) : parents,
    ]),
  );
  const nearest = (id: string): string[] => sources.get(id)?.flatMap(nearest) ?? [id];
  const children = await transaction.artifact.findMany({
    where: { id: { notIn: ids }, parents: { hasSome: [...sources.keys()] } },
  });
  for (const { id, parents } of children) {
    const data = { parents: [...new Set(parents.flatMap(nearest))] };
    await transaction.artifact.updateMany({ where: { id }, data });
  }
}

/** Gives the hashes of their files. A result's or a stack's member profile goes with it. */
export async function removeArtifacts(
  transaction: Transaction,
  owners: string[],
): Promise<string[]> {
  const profiles = await transaction.artifact.findMany({
    where: { kind: "member-profile", parents: { hasSome: owners } },
  });
  const ids = [...owners, ...profiles.map(({ id }) => id)];
  const among = { in: ids };
  const files = await transaction.artifactFile.findMany({ where: { artifactId: among } });
  const hashes = [...new Set(files.map(({ sha256 }) => sha256))].sort();
  await markForSweeping(transaction, hashes);
  await transaction.job.updateMany({
    where: { checkpointId: among },
    data: { checkpointId: null },
  });
  await closeLineages(transaction, ids);
  await transaction.artifact.deleteMany({ where: { id: among } });
  return hashes;
}

const PROMPTS_REMOVED = "The continuations were removed, since a data set of this job was deleted.";

/** Removes what the jobs that read a data set still hold of its text. */
async function forgetText(transaction: Transaction, artifactId: string): Promise<void> {
  const uses = await transaction.jobArtifact.findMany({ where: { artifactId } });
  const jobIds = uses.map(({ jobId }) => jobId);
  await forgetWorkOf(transaction, jobIds);
  // An event is replaced and not removed, since a job's events have no gaps. Postgres cannot look
  // into JSON that holds an escaped null character, so the events are matched as text.
  const events = await transaction.$queryRaw<JobEvent[]>`
    SELECT "jobId", "number", "data" FROM "JobEvent"
    WHERE "jobId" = ANY(${jobIds}) AND "data"::text LIKE '%"id":"continuations"%'`;
  for (const { jobId, number, data } of events) {
    const { status, progress } = data as { status: string; progress: number };
    await transaction.jobEvent.update({
      where: { jobId_number: { jobId, number } },
      data: { data: { type: "log", level: "info", message: PROMPTS_REMOVED, status, progress } },
    });
  }
}

/** Deletes one project's jobs and artifacts. Each method gives false if there was no such thing. */
export class Deletion {
  constructor(
    private readonly database: Database,
    private readonly holds: Holds,
    private readonly project: string,
  ) {}

  artifact(id: string): Promise<boolean> {
    return this.andFree(id, async (transaction) => {
      const where = { id, project: this.project };
      const artifact = await transaction.artifact.findUnique({ where });
      if (!artifact) return undefined;
      await lockArtifacts(transaction, [id]);
      const use = await transaction.jobArtifact.findFirst({
        where: { artifactId: id, job: { status: { in: ACTIVE } } },
      });
      if (use) {
        throw new InUseError(`Job ${use.jobId} is using it. Wait for that job, or cancel it.`);
      }
      if (artifact.kind === "dataset") await forgetText(transaction, id);
      return removeArtifacts(transaction, [id]);
    });
  }

  /** Also deletes the results and cached work that no other job has used. Uploads and hub models stay. */
  job(id: string): Promise<boolean> {
    return this.andFree(id, async (transaction) => {
      const job = await transaction.job.findUnique({
        where: { id, project: this.project },
        select: { status: true, artifacts: { where: { isOutput: true } } },
      });
      if (!job) return undefined;
      if (isActive(job)) throw new InUseError(`Job ${id} is ${job.status}. Cancel it first.`);

      const outputs = job.artifacts.map(({ artifactId }) => artifactId);
      await lockArtifacts(transaction, outputs);
      await forgetWorkOf(transaction, [id]);
      await transaction.job.deleteMany({ where: { id } });
      const unused = await transaction.artifact.findMany({
        where: { id: { in: outputs }, parents: { isEmpty: false }, jobs: { none: {} } },
      });
      return removeArtifacts(
        transaction,
        unused.map((artifact) => artifact.id),
      );
    });
  }

  private async andFree(
    id: string,
    remove: (transaction: Transaction) => Promise<string[] | undefined>,
  ): Promise<boolean> {
    const hashes = isId(id) ? await this.database.$transaction(remove) : undefined;
    if (!hashes) return false;
    // If the store is away, the files stay marked for a later sweep.
    await this.holds.sweep(hashes).catch(() => {});
    return true;
  }
}
