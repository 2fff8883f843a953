import type { Job, JobEvent, JobQuery } from "../../api";
import { formatBytes, formatDuration } from "../../compression/quantities";
import { verdictLabel } from "../../compression/recipe/verdict";
import { withClient } from "../connection";
import { printable, printResult, table, type OutputOptions } from "../output";

function whereIs({ worker, waiting }: Job): string {
  if (worker) return `${worker.host}:${worker.pid}`;
  if (!waiting) return "";
  return waiting.place ? `waits, number ${waiting.place}` : "waits";
}

function statusOf({ status, report }: Job): string {
  const verdict = report && verdictLabel(report);
  return verdict ? `${status}, ${verdict}` : status;
}

export async function jobs(
  options: OutputOptions & Pick<JobQuery, "limit" | "status" | "search">,
): Promise<void> {
  const { limit, status, search, json: details = false } = options;
  const page = await withClient((client) => client.jobs({ limit, status, search, details }));
  const rows = page.items.map((job) => [
    job.id,
    job.name,
    job.createdAt.slice(0, 19).replace("T", " "),
    statusOf(job),
    whereIs(job),
    `${Math.floor(100 * job.progress)}%`,
    job.secondsLeft === null ? "" : formatDuration(job.secondsLeft),
  ]);
  const heading = [
    "Id",
    "Name",
    "Submitted (UTC)",
    "Status",
    "Worker or place",
    "Progress",
    "Left",
  ];
  const reasons = page.items.flatMap(({ id, status, waiting }) =>
    waiting && (waiting.reason !== "turn" || status === "running")
      ? `${id} waits: ${waiting.message}`
      : [],
  );
  const none = status || search ? "No job matches." : "No jobs yet.";
  const listing = rows.length > 0 ? table([heading, ...rows], 5) : none;
  printResult(options, page, [listing, ...reasons].join("\n"));
}

export async function workers(options: OutputOptions): Promise<void> {
  const items = await withClient((client) => client.workers());
  const rows = items.map((worker) => [
    `${worker.host}:${worker.pid}`,
    worker.device,
    `${worker.job ?? (worker.isBusy ? "another project's" : "")}${worker.isHelping ? " (helping)" : ""}`,
    String(worker.ranks),
    String(worker.threads),
    formatBytes(worker.memoryBytes),
  ]);
  const heading = ["Worker", "Device", "Job", "Ranks", "Threads", "Memory"];
  const listing = rows.length > 0 ? table([heading, ...rows], 3) : "No worker is running.";
  printResult(options, { items, next: null }, listing);
}

export async function cancel(id: string, options: OutputOptions): Promise<void> {
  const job = await withClient((client) => client.cancel(id));
  const outcome = job.status === "cancelled" ? "is cancelled" : `had already ${job.status}`;
  printResult(options, job, `Job ${job.id} ${outcome}.`);
}

/** Charts are only for scripts and the dashboard. */
function describe(event: JobEvent): string | undefined {
  switch (event.type) {
    case "status":
      return event.status;
    case "step":
      return `${event.name} ${event.state}${event.cached ? ", from the cache" : ""}`;
    case "progress":
      return `${event.name} ${event.activity} ${event.figures ? JSON.stringify(event.figures) : ""}`;
    case "log":
      return `${event.level}: ${event.message}`;
    case "chart":
      return undefined;
  }
}

/** Follows a job that has not ended. */
export async function logs(id: string, { json }: OutputOptions): Promise<void> {
  await withClient(async (client) => {
    for await (const event of client.events(id)) {
      const text = describe(event);
      const line = json ? JSON.stringify(event) : text && printable(`${event.time} ${text}`);
      if (line) process.stdout.write(`${line.trimEnd()}\n`);
    }
  }, `Stopped following job ${id}, which is not affected.`);
}
