import { setTimeout as sleep } from "node:timers/promises";
import { isActive, type Jobs, type JobStatus } from "../platform/jobs";

export interface Tail {
  /** Server-sent events. Empty if there are no new ones. */
  text: string;
  last: number;
  /** Whether more are stored already, more may come, or the job has ended or been deleted. */
  state: "behind" | "waiting" | "ended";
}

const EVENTS_PER_READ = 500;
const BEAT_MS_PER_STREAM = 2;
const LONGEST_BEAT_MS = 1000;

async function readTail(jobs: Jobs, id: string, after: number): Promise<Tail> {
  const events = await jobs.eventsAfter(id, after, EVENTS_PER_READ);
  const newest = events.at(-1);
  if (!newest) {
    const job = await jobs.statusOf(id);
    if (job && job.eventCount > after) return { text: "", last: after, state: "behind" };
    return { text: "", last: after, state: job && isActive(job) ? "waiting" : "ended" };
  }
  const messages = events.map(({ number, createdAt, data }) => {
    return `id: ${number}\ndata: ${JSON.stringify({ ...data, time: createdAt })}\n\n`;
  });
  const tail = { text: messages.join(""), last: newest.number };
  if (!isActive(newest.data as { status: JobStatus })) return { ...tail, state: "ended" };
  return { ...tail, state: events.length === EVENTS_PER_READ ? "behind" : "waiting" };
}

/** The streams of one job wake together, and share one read. */
export class EventReader {
  /** How many are open on this gateway. */
  streams = 0;
  private beat?: Promise<unknown>;
  private readonly reading = new Map<string, Promise<Tail>>();

  /** Writing to a socket is the main cost, so the more streams, the more events go in one write. */
  nextBeat(): Promise<unknown> {
    const pauseMs = Math.min(BEAT_MS_PER_STREAM * this.streams, LONGEST_BEAT_MS);
    return (this.beat ??= sleep(pauseMs).then(() => (this.beat = undefined)));
  }

  /** The caller has checked that the job is its project's. */
  after(jobs: Jobs, id: string, number: number): Promise<Tail> {
    const key = `${id} ${number}`;
    const tail =
      this.reading.get(key) ?? readTail(jobs, id, number).finally(() => this.reading.delete(key));
    this.reading.set(key, tail);
    return tail;
  }
}
