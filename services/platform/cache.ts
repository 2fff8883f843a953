import type { Database, Transaction } from "./database/connection";
import { digestOf } from "./digest";
import type { Prisma } from "./generated/client";
import { DEFAULT_PROJECT, inProject } from "./projects";

export interface CacheOptions<T> {
  /** The job that uses the entry, which is deleted with the last such job. */
  jobId: string;
  /** The entry outlasts its jobs, so it must hold nothing of a user's data. */
  isPermanent?: boolean;
  /** A value that is not usable, as when it names an artifact that was deleted, is computed again. */
  isUsable?: (value: T) => Promise<boolean>;
}

/** Deletes the entries that only these jobs have used. */
export async function forgetWorkOf(transaction: Transaction, jobIds: string[]): Promise<void> {
  // Without the lock, two deletions could each leave an entry to the other's job.
  const entries = await transaction.$queryRaw<{ key: string }[]>`
    SELECT "key" FROM "CacheEntry"
    WHERE "key" IN (SELECT "key" FROM "CacheUse" WHERE "jobId" = ANY(${jobIds}))
    ORDER BY "key" FOR UPDATE`;
  await transaction.$executeRaw`DELETE FROM "CacheUse" WHERE "jobId" = ANY(${jobIds})`;
  await transaction.$executeRaw`
    DELETE FROM "CacheEntry" WHERE "key" = ANY(${entries.map(({ key }) => key)})
      AND NOT EXISTS (SELECT FROM "CacheUse" WHERE "CacheUse"."key" = "CacheEntry"."key")`;
}

/** One project's results of work, each under the hash of everything that it depends on. */
export class Cache {
  constructor(
    private readonly database: Database,
    private readonly project = DEFAULT_PROJECT,
  ) {}

  /** The value must be JSON. If two workers compute it at once, both go on with the first's. */
  async remember<T>(
    inputs: object,
    compute: () => Promise<T>,
    options: CacheOptions<T>,
  ): Promise<{ value: T; cached: boolean }> {
    const { isUsable = () => Promise.resolve(true) } = options;
    const where = { key: digestOf(inProject(this.project, inputs)) };
    const found = await this.database.cacheEntry.findUnique({ where });
    if (found) {
      if (await isUsable(found.value as T)) {
        await this.keep(where.key, found.value as T, options);
        return { value: found.value as T, cached: true };
      }
      await this.database.cacheEntry.deleteMany({
        where: { ...where, createdAt: found.createdAt },
      });
    }

    const value = await compute();
    const isNew = await this.keep(where.key, value, options);
    // Read back even if it is this worker's, so that every reader has it as JSON left it.
    const stored = await this.database.cacheEntry.findUnique({ where });
    const isGood = stored && (isNew || (await isUsable(stored.value as T)));
    return { value: isGood ? (stored.value as T) : value, cached: false };
  }

  /**
   * Stores the entry unless it is there, and gives true if it was not. A job that has ended stores
   * nothing, since its data may be deleted already.
   */
  private keep<T>(
    key: string,
    value: T,
    { jobId, isPermanent }: CacheOptions<T>,
  ): Promise<boolean> {
    return this.database.$transaction(async (transaction) => {
      const activeJobs = await transaction.$executeRaw`
        SELECT FROM "Job" WHERE "id" = ${jobId} AND "status" IN ('queued', 'running') FOR SHARE`;
      if (activeJobs === 0) return false;
      const present = await transaction.$executeRaw`
        SELECT FROM "CacheEntry" WHERE "key" = ${key} FOR KEY SHARE`;
      const data = present > 0 ? [] : [{ key, value: value as Prisma.InputJsonValue }];
      const { count } = await transaction.cacheEntry.createMany({ data, skipDuplicates: true });
      if (!isPermanent)
        await transaction.cacheUse.createMany({ data: { key, jobId }, skipDuplicates: true });
      return count === 1;
    });
  }
}
