/**
 * The order in which waiting jobs get a worker. Projects take turns: the one with the fewest
 * workers goes first, and then the one whose last turn is longest ago. Within a project, a higher
 * priority goes first, then a job that has begun, so that results come early, and then the oldest.
 */
import { batched } from "./batched";
import type { Database } from "./database/connection";
import { Prisma } from "./generated/client";
import { needOn, type Profile } from "./worker-registry";

export const IS_ACTIVE = Prisma.sql`"status" IN ('queued', 'running')`;
/** The column rounds its time, which can then be a little in the future. */
export const IS_DUE = Prisma.sql`"dueAt" <= now() + interval '1 millisecond'`;
const IS_HELD = Prisma.sql`NOT ${IS_DUE} AND "worker" IS NOT NULL`;

export interface Place {
  /** The job at place 1 gets the next free worker. */
  place: number;
  /** Whether the project has an unfinished job of a higher priority. */
  isOutranked: boolean;
  /** Whether another project has an unfinished job. */
  hasOtherProjects: boolean;
  waitedSeconds: number;
}

type Budget = Pick<Profile, "device" | "memoryBytes" | "ranks">;

/** With no workers to judge by, every job fits. */
export function fitsOneOf(workers: readonly Budget[]): Prisma.Sql {
  if (workers.length === 0) return Prisma.sql`true`;
  const conditions = workers.map((worker) => {
    const [alone, byRanks] = ["", "ByRanks"].map((end) => Prisma.raw(`"${needOn(worker)}${end}"`));
    return Prisma.sql`coalesce(${byRanks}[${worker.ranks}::int], ${alone}) <= ${worker.memoryBytes}::float8`;
  });
  return Prisma.sql`(${Prisma.join(conditions, " OR ")})`;
}

/** The query for the due jobs that fit one of the workers, each with its `Place`. */
export function waitingJobs(workers: readonly Budget[]): Prisma.Sql {
  return Prisma.sql`
    WITH projects AS (
      SELECT "project", count(*) FILTER (WHERE ${IS_HELD}) AS "held", max("priority") AS "highest"
      FROM "Job" WHERE ${IS_ACTIVE} GROUP BY "project"),
    due AS (
      SELECT "id", "project", "serial", "priority", "dueAt", row_number() OVER (
        PARTITION BY "project" ORDER BY "priority" DESC, "lease" > 0 DESC, "serial") AS "inProject"
      FROM "Job" WHERE ${IS_ACTIVE} AND ${IS_DUE} AND ${fitsOneOf(workers)})
    SELECT "id",
      row_number() OVER (
        ORDER BY "held" + "inProject", "lastTurnAt" NULLS FIRST, "serial")::int AS "place",
      "priority" < "highest" AS "isOutranked",
      (SELECT count(*) > 1 FROM projects) AS "hasOtherProjects",
      greatest(0, extract(epoch FROM now() - "dueAt"))::float8 AS "waitedSeconds"
    FROM due JOIN projects USING ("project") LEFT JOIN "Project" ON "name" = "project"`;
}

/** Tells jobs their places. Each query sorts the whole queue, so only one runs at a time. */
export class Places {
  private reading: Promise<unknown> = Promise.resolve();
  private readonly byId = batched(
    (ids: string[]) => {
      const places = this.reading.then(() => this.read(ids));
      this.reading = places.catch(() => {});
      return places;
    },
    () => this.reading,
  );

  constructor(
    private readonly database: Database,
    private readonly workers: { recent(): Promise<Budget[]> },
  ) {}

  /** Gives undefined for a job that is not due, or that fits none of the live workers. */
  of(id: string): Promise<Place | undefined> {
    return this.byId.load(id);
  }

  private async read(ids: string[]): Promise<(Place | undefined)[]> {
    const rows = await this.database.$queryRaw<(Place & { id: string })[]>`
      SELECT * FROM (${waitingJobs(await this.workers.recent())}) waiting WHERE "id" = ANY(${ids})`;
    const places = new Map(rows.map((row) => [row.id, row]));
    return ids.map((id) => places.get(id));
  }
}
