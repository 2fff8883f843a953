import { randomBytes } from "node:crypto";
import { batched } from "./batched";
import type { Database } from "./database/connection";
import { isDatabaseOutage } from "./database/errors";
import { type Page, type PagePlace, type PageRequest, paginate, placeOf } from "./database/paging";
import { isId, jobsMatching, keywordsOf } from "./database/search";
import type { Job, JobStatus, Prisma } from "./generated/client";
import type { Notifier } from "./notifier";
import { DEFAULT_PROJECT } from "./projects";

export type { Job, JobStatus };

export const ACTIVE: JobStatus[] = ["queued", "running"];

export function isActive({ status }: Pick<Job, "status">): boolean {
  return ACTIVE.includes(status);
}

export interface NewJob {
  name: string;
  /** What a search finds the job by, beside its name. */
  keywords?: readonly string[];
  retryOf?: string;
  plan: object;
  /** The recipe as submitted. */
  request?: object;
  requestDigest: string;
  idempotencyKey?: string;
  priority?: number;
  cpuBytes?: number;
  gpuBytes?: number;
  cpuBytesByRanks?: number[];
  gpuBytesByRanks?: number[];
  /** The artifacts that it reads, which cannot be deleted until it ends. */
  inputs?: readonly string[];
}

export interface JobChange {
  status?: JobStatus;
  /** Ignored if it is lower than the job's. */
  progress?: number;
  /** What the finished steps produced, the one just finished last. */
  steps?: readonly object[];
  checkpointId?: string;
  report?: object;
  error?: object;
  tokensPerBatch?: number | null;
  expectedAt?: Date;
}

export interface JobFilter {
  status?: JobStatus;
  /** Words of the name, the model or the methods, in any case, or the start of an id. */
  search?: string;
  /** The id of an artifact that the job reads or makes. */
  artifact?: string;
}

export interface StoredEvent {
  number: number;
  createdAt: Date;
  data: object;
}

function columnsFor(job: Job, change: JobChange): Prisma.JobUpdateInput {
  const status = change.status ?? job.status;
  return {
    ...change,
    progress: Math.max(job.progress, change.progress ?? 0),
    ...((change.steps || !isActive({ status })) && {
      attempts: 0,
      savedAt: null,
      states: { deleteMany: {} },
    }),
    nextStep: change.steps?.length,
    startedAt: job.startedAt ?? (status === "running" ? new Date() : undefined),
    finishedAt: isActive({ status }) ? undefined : new Date(),
  };
}

/** One project's jobs. Each change to one is an event, written in the same transaction. */
export class Jobs {
  private readonly inserts = batched((jobs: (NewJob & { id: string })[]) => this.insert(jobs));
  private readonly byId = batched((ids: string[]) => this.findBy("id", ids));
  private readonly byKey = batched((keys: string[]) => this.findBy("idempotencyKey", keys));

  constructor(
    private readonly database: Database,
    private readonly notifier: Notifier,
    private readonly project = DEFAULT_PROJECT,
  ) {}

  private async insert(jobs: readonly (NewJob & { id: string })[]): Promise<Job[]> {
    const { database, project } = this;
    const first = { number: 1, data: { type: "status", status: "queued", progress: 0 } };
    const links = jobs.flatMap(({ id: jobId, inputs = [] }) =>
      inputs.map((artifactId) => ({ jobId, artifactId, isOutput: false })),
    );
    const data = jobs.map((job) => ({
      ...job,
      keywords: keywordsOf(job.name, ...(job.keywords ?? [])),
      inputs: undefined,
      project,
      eventCount: 1,
    }));
    const [made] = await database.$transaction([
      database.job.createManyAndReturn({ data, omit: { plan: true, request: true } }),
      database.jobEvent.createMany({ data: jobs.map(({ id }) => ({ ...first, jobId: id })) }),
      database.jobArtifact.createMany({ data: links }),
    ]);
    const rows = new Map(made.map((row) => [row.id, row]));
    return jobs.map(({ id, plan, request = null }) => ({ ...rows.get(id), plan, request }) as Job);
  }

  /** Gives the earlier job instead if one has the same idempotency key. */
  async create(given: NewJob): Promise<Job> {
    const job = { ...given, id: randomBytes(8).toString("hex") };
    try {
      return await this.inserts.load(job).catch(async (error: unknown) => {
        if (isDatabaseOutage(error)) throw error;
        // The fault may have been another's.
        return (await this.insert([job]))[0];
      });
    } catch (error) {
      const earlier = await this.findByKey(job.idempotencyKey);
      if (!earlier) throw error;
      return earlier;
    }
  }

  async find(id: string): Promise<Job | undefined> {
    return isId(id) ? this.byId.load(id) : undefined;
  }

  async findByKey(idempotencyKey?: string): Promise<Job | undefined> {
    return idempotencyKey ? this.byKey.load(idempotencyKey) : undefined;
  }

  private async findBy(
    field: "id" | "idempotencyKey",
    values: string[],
  ): Promise<(Job | undefined)[]> {
    const where = { [field]: { in: values }, project: this.project };
    const found = await this.database.job.findMany({ where });
    return values.map((value) => found.find((job) => job[field] === value));
  }

  /** Gives the ids that belong to this project's jobs. */
  async among(ids: string[]): Promise<string[]> {
    const where = { id: { in: ids }, project: this.project };
    return (await this.database.job.findMany({ where, select: { id: true } })).map(({ id }) => id);
  }

  /** Gives undefined once the job has been deleted. */
  async statusOf(id: string): Promise<Pick<Job, "status" | "eventCount" | "lease"> | undefined> {
    const select = { status: true, eventCount: true, lease: true };
    const where = { id, project: this.project };
    return (await this.database.job.findUnique({ where, select })) ?? undefined;
  }

  private whereOf({ status, search, artifact: artifactId }: JobFilter): Prisma.JobWhereInput {
    return {
      project: this.project,
      status,
      ...(search && jobsMatching(search)),
      ...(artifactId && { artifacts: { some: { artifactId } } }),
    };
  }

  placeOf(request: PageRequest, filter: JobFilter): Promise<PagePlace> {
    const [{ job }, where] = [this.database, this.whereOf(filter)];
    return placeOf(request, {
      count: (part) => job.count({ where: { ...part, ...where } }),
      findFirst: (query) => job.findFirst({ ...query, where: { ...query.where, ...where } }),
    });
  }

  list(request: PageRequest, filter: JobFilter = {}): Promise<Page<Job>> {
    const where = this.whereOf(filter);
    return paginate(request, (page) =>
      this.database.job.findMany({ ...page, where: { ...page.where, ...where } }),
    );
  }

  /**
   * Adds an event, stamped with the job's status and progress after the change. Gives false, and
   * changes nothing, if the job has ended, or is no longer at `step` and `lease`.
   */
  async record(
    { id, step, lease }: { id: string; step?: number; lease?: number },
    event: object,
    change: JobChange = {},
  ): Promise<boolean> {
    const isRecorded = await this.database.$transaction(async (transaction) => {
      // Counting the event also locks the row, until the transaction ends.
      const locked = await transaction.job.updateManyAndReturn({
        where: { id, project: this.project, nextStep: step, lease, status: { in: ACTIVE } },
        data: { eventCount: { increment: 1 } },
      });
      if (locked.length === 0) return false;

      const { status, progress, eventCount } = await transaction.job.update({
        where: { id },
        data: columnsFor(locked[0], change),
        select: { status: true, progress: true, eventCount: true },
      });
      const data = { ...event, status, progress };
      await transaction.jobEvent.create({ data: { jobId: id, number: eventCount, data } });
      return true;
    });
    if (isRecorded) this.notifier.announce(id);
    return isRecorded;
  }

  async eventsAfter(id: string, number: number, limit: number): Promise<StoredEvent[]> {
    const rows = await this.database.jobEvent.findMany({
      where: { jobId: id, number: { gt: number } },
      orderBy: { number: "asc" },
      take: limit,
    });
    return rows.map((row) => ({ ...row, data: row.data as object }));
  }
}
