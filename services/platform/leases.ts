/**
 * Who runs which job. The queue only wakes a worker: a job is that worker's once Postgres
 * has given it the lease, and every write to the job names that lease.
 */
import { fitsOneOf, IS_ACTIVE, IS_DUE, waitingJobs } from "./queue-order";
import type { Database } from "./database/connection";
import { Prisma } from "./generated/client";
import type { Job } from "./jobs";
import type { Needs, WorkerInfo } from "./worker-registry";

export interface Lease {
  id: string;
  lease: number;
}

type Taker = Pick<WorkerInfo, "id" | "device" | "memoryBytes" | "ranks">;

export interface Release {
  /** The time before another worker may take the job. */
  pauseSeconds?: number;
  setback?: string;
  /** The attempt ended through no fault of the job's, and does not count against it. */
  isExcused?: boolean;
}

const inSeconds = (seconds: number): Prisma.Sql =>
  // The time is truncated, because the column would round the present up into the future.
  Prisma.sql`date_trunc('milliseconds', now()) + make_interval(secs => ${seconds}::float8)`;

export class Leases {
  constructor(
    private readonly database: Database,
    readonly seconds: number,
  ) {}

  /** Gives the worker the first of the waiting jobs that fit it, which uses up its project's turn. */
  async takeNext(worker: Taker): Promise<{ job: Job; waitedSeconds: number } | undefined> {
    // The conditions are repeated, since another worker may take a job before it is locked.
    const taken = await this.database.$queryRaw<(Lease & { waitedSeconds: number })[]>`
      WITH first AS (
        SELECT "id", "waitedSeconds" FROM "Job" JOIN (${waitingJobs([worker])}) waiting USING ("id")
        WHERE ${IS_ACTIVE} AND ${IS_DUE}
        ORDER BY "place" LIMIT 1 FOR NO KEY UPDATE OF "Job" SKIP LOCKED),
      taken AS (
        UPDATE "Job"
        SET "lease" = "lease" + 1, "attempts" = "attempts" + 1, "worker" = ${worker.id},
          "dueAt" = ${inSeconds(this.seconds)}
        FROM first WHERE "Job"."id" = first."id"
        RETURNING "Job"."id", "project", "lease", "waitedSeconds"),
      turn AS (
        INSERT INTO "Project" ("name", "lastTurnAt") SELECT "project", now() FROM taken
        ON CONFLICT ("name") DO UPDATE SET "lastTurnAt" = now())
      SELECT "id", "lease", "waitedSeconds" FROM taken`;
    if (taken.length === 0) return undefined;
    const job = await this.current(taken[0]);
    return job && { job, waitedSeconds: taken[0].waitedSeconds };
  }

  /** The job, whatever its project, if this is still its lease. */
  async current({ id, lease }: Lease): Promise<Job | undefined> {
    return (await this.database.job.findUnique({ where: { id, lease } })) ?? undefined;
  }

  /** Gives false if the job has ended, or another worker has taken it. */
  async renew({ id, lease }: Lease): Promise<boolean> {
    const count = await this.database.$executeRaw`
      UPDATE "Job" SET "dueAt" = ${inSeconds(this.seconds)}
      WHERE "id" = ${id} AND "lease" = ${lease} AND "worker" IS NOT NULL AND ${IS_ACTIVE}`;
    return count === 1;
  }

  /** Gives the job's needs, if it is unfinished and was still this lease's. */
  async release(
    { id, lease }: Lease,
    { pauseSeconds = 0, setback, isExcused = false }: Release,
  ): Promise<Needs | undefined> {
    const released = await this.database.$queryRaw<Needs[]>`
      UPDATE "Job"
      SET "worker" = NULL, "dueAt" = ${inSeconds(pauseSeconds)}, "setback" = ${setback ?? null},
        "attempts" = greatest(0, "attempts" - ${Number(isExcused)}::int)
      WHERE "id" = ${id} AND "lease" = ${lease} AND ${IS_ACTIVE}
      RETURNING "cpuBytes", "gpuBytes", "cpuBytesByRanks", "gpuBytesByRanks"`;
    return released.at(0);
  }

  /** Counts the jobs that wait for a worker and fit this one, up to `limit`. */
  async countDue(worker: Taker, limit: number): Promise<number> {
    const [{ count }] = await this.database.$queryRaw<{ count: number }[]>`
      SELECT count(*)::int AS "count" FROM (
        SELECT FROM "Job" WHERE ${IS_ACTIVE} AND ${IS_DUE} AND ${fitsOneOf([worker])}
        LIMIT ${limit}) due`;
    return count;
  }

  /** Counts the cluster's jobs that wait for a worker, and those that have one. */
  async backlog(): Promise<{ waiting: number; held: number; longestWaitSeconds: number }> {
    const [backlog] = await this.database.$queryRaw<Awaited<ReturnType<Leases["backlog"]>>[]>`
      SELECT count(*) FILTER (WHERE "dueAt" <= now())::int AS "waiting",
        count(*) FILTER (WHERE "dueAt" > now() AND "worker" IS NOT NULL)::int AS "held",
        greatest(0, extract(epoch FROM now() - min("dueAt")))::float8 AS "longestWaitSeconds"
      FROM "Job" WHERE ${IS_ACTIVE}`;
    return backlog;
  }
}
