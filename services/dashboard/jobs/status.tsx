import type { ReactNode } from "react";
import { Link } from "react-router";
import type { Job } from "../../api";
import { formatDuration, formatTimeLeft } from "../../compression/quantities";

/** A job that has begun stays `running` in the API while it has no worker. */
export function Status({ status, waiting }: Pick<Job, "status" | "waiting">): ReactNode {
  const shown = status === "running" && waiting ? "waiting" : status;
  return <span className={`status ${shown}`}>{shown}</span>;
}

export function workerName({ host, pid }: NonNullable<Job["worker"]>): string {
  return `${host}, process ${pid}`;
}

/** A retry has the name of the job that it repeats, so the id tells the two apart. */
export function RetryOf({ job: { retryOf } }: { job: Job }): ReactNode {
  if (!retryOf) return null;
  return (
    <span>
      retry of <Link to={`/jobs/${retryOf}`}>job {retryOf.slice(0, 8)}</Link>
    </span>
  );
}

export function percentOf(fraction: number): string {
  return `${Math.floor(100 * fraction)}%`;
}

export function JobProgress({ job }: { job: Job }): ReactNode {
  const left = job.secondsLeft === null ? "" : ` · ${formatTimeLeft(job.secondsLeft)}`;
  return (
    <div className="job-progress">
      <progress value={job.progress} aria-label={`Progress of ${job.name}`} />
      <span>
        {percentOf(job.progress)}
        {left}
      </span>
    </div>
  );
}

/** The time from a job's start to its end, or an empty text if it lacks either. */
export function durationOf({ startedAt, finishedAt }: Job): string {
  if (!startedAt || !finishedAt) return "";
  return formatDuration((Date.parse(finishedAt) - Date.parse(startedAt)) / 1000);
}

export function methodsOf({ stages }: Job): string {
  return stages.map(({ method }) => method).join(" → ") || "evaluation only";
}
