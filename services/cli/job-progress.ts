import { JobHistory, type Job, type JobEvent, type StepHistory } from "../api";
import { formatDuration, formatFigures, formatTimeLeft } from "../compression/quantities";
import { Bars, type Bar } from "./bars";

function phaseOf({ status, cached, activity }: StepHistory): string {
  if (status === "running") return activity;
  if (status === "succeeded") return cached ? "from the cache" : "done";
  return status === "queued" ? "" : status;
}

function barOf(step: StepHistory, width: number, now: number): Bar {
  const { fraction, status, startedAt, endedAt = now, expectedAt = 0 } = step;
  const name = step.name.padEnd(width);
  if (startedAt === undefined) return { name, fraction, phase: "", note: "" };
  const phase = phaseOf(step);
  const isRunning = status === "running";
  const figures = isRunning ? formatFigures(step.figures) : [];
  const notes = [
    formatDuration((endedAt - startedAt) / 1000),
    isRunning && expectedAt > now ? formatTimeLeft((expectedAt - now) / 1000) : "",
    ...(figures.length > 0 ? figures : [phase]),
  ];
  return { name, fraction, phase, note: notes.filter(Boolean).join(", ") };
}

/** A bar for each step of a job, with its time left. */
export class JobProgress {
  private readonly history: JobHistory;
  private readonly bars: Bars;
  private readonly ticker: NodeJS.Timeout;
  private receivedAt = 0;

  constructor(job: Pick<Job, "stages">, stream?: NodeJS.WriteStream) {
    this.history = new JobHistory(job);
    this.bars = new Bars(stream);
    // A step may be silent for minutes, and its clock should still move.
    this.ticker = setInterval(() => this.draw(), 1000).unref();
  }

  show(event: JobEvent): void {
    this.history.add(event);
    this.receivedAt = Date.now();
    // Warnings come with the report.
    if (event.type === "log" && event.level !== "warning") this.say(event.message);
    this.draw();
  }

  say(message: string): void {
    this.bars.say(message);
  }

  private draw(): void {
    const { steps, updatedAt } = this.history;
    const now = updatedAt + (Date.now() - this.receivedAt);
    const width = Math.max(...steps.map(({ name }) => name.length));
    steps.forEach((step, position) => this.bars.show(position, barOf(step, width, now)));
  }

  close(): void {
    clearInterval(this.ticker);
    this.bars.close();
  }
}
