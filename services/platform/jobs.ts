import { randomBytes } from "node:crypto";
import { isId, paginate, type Database, type Page, type PageRequest } from "./database";
import type { Job, JobStatus, Prisma } from "./generated/client";
import type { Notifier } from "./notifier";

export type { Job, JobStatus };

const ACTIVE: JobStatus[] = ["queued", "running"];
const EVENTS_PER_READ = 500;

export function isActive({ status }: Pick<Job, "status">): boolean {
  return ACTIVE.includes(status);
}

export interface NewJob {
  name: string;
  plan: object;
  requestDigest: string;
  idempotencyKey?: string;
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
    nextStep: change.steps?.length,
    startedAt: job.startedAt ?? (status === "running" ? new Date() : undefined),
    finishedAt: isActive({ status }) ? undefined : new Date(),
  };
}

/** The record of every job. Each change to one is an event, written in the same transaction. */
export class Jobs {
  constructor(
    private readonly database: Database,
    private readonly notifier: Notifier,
  ) {}

  /** Gives the earlier job instead if one has the same idempotency key. */
  async create(job: NewJob): Promise<Job> {
    const id = randomBytes(8).toString("hex");
    const first = { number: 1, data: { type: "status", status: "queued", progress: 0 } };
    try {
      return await this.database.job.create({
        data: { ...job, id, eventCount: 1, events: { create: first } },
      });
    } catch (error) {
      const earlier = await this.findByKey(job.idempotencyKey);
      if (!earlier) throw error;
      return earlier;
    }
  }

  async find(id: string): Promise<Job | undefined> {
    if (!isId(id)) return undefined;
    return (await this.database.job.findUnique({ where: { id } })) ?? undefined;
  }

  async findByKey(idempotencyKey?: string): Promise<Job | undefined> {
    if (!idempotencyKey) return undefined;
    return (await this.database.job.findUnique({ where: { idempotencyKey } })) ?? undefined;
  }

  async statusOf(id: string): Promise<Pick<Job, "status" | "nextStep" | "eventCount">> {
    const select = { status: true, nextStep: true, eventCount: true };
    return this.database.job.findUniqueOrThrow({ where: { id }, select });
  }

  list(request: PageRequest, status?: JobStatus): Promise<Page<Job>> {
    return paginate(request, (page) =>
      this.database.job.findMany({ ...page, where: { ...page.where, status } }),
    );
  }

  /** The oldest unfinished jobs, and the step that each waits for or runs. */
  unfinished(limit: number): Promise<Pick<Job, "id" | "nextStep">[]> {
    return this.database.job.findMany({
      where: { status: { in: ACTIVE } },
      select: { id: true, nextStep: true },
      orderBy: { serial: "asc" },
      take: limit,
    });
  }

  /**
   * Adds an event, stamped with the job's status and progress after the change. Gives false, and
   * changes nothing, if the job has ended or is no longer at `step`.
   */
  async record(
    { id, step }: { id: string; step?: number },
    event: object,
    change: JobChange = {},
  ): Promise<boolean> {
    const isRecorded = await this.database.$transaction(async (transaction) => {
      // Counting the event also locks the row, until the transaction ends.
      const locked = await transaction.job.updateManyAndReturn({
        where: { id, nextStep: step, status: { in: ACTIVE } },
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

  /** The next few events. */
  async eventsAfter(id: string, number: number): Promise<StoredEvent[]> {
    const rows = await this.database.jobEvent.findMany({
      where: { jobId: id, number: { gt: number } },
      orderBy: { number: "asc" },
      take: EVENTS_PER_READ,
    });
    return rows.map((row) => ({ ...row, data: row.data as object }));
  }
}
