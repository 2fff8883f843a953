import type { ReactNode } from "react";
import { Link } from "react-router";
import type { Job } from "../../api";
import { formatBytes } from "../../compression/quantities";
import { VerdictBadge } from "../job/verdict-badge";
import { DataTable, type Column } from "../parts/data-table";
import { SourceName } from "../parts/source";
import { Time } from "../parts/time";
import { JobActions } from "./job-actions";
import { durationOf, JobProgress, methodsOf, RetryOf, Status, workerName } from "./status";

function Outcome({ job }: { job: Job }): ReactNode {
  const { report, error, waiting, status } = job;
  if (report) {
    const { bytes, ratio, kl } = report.result;
    return (
      <div className="figures">
        <span>{formatBytes(bytes)}</span>
        <span>{ratio.toFixed(2)}×</span>
        <span>KL {kl.toFixed(4)}</span>
      </div>
    );
  }
  if (status === "running" && !waiting) {
    return (
      <>
        <JobProgress job={job} />
        {job.worker && <div className="hint">on {workerName(job.worker)}</div>}
      </>
    );
  }
  // A failure is told in full on the job's page. A reason to wait ends with its fix, and stays whole.
  const message = error?.message ?? waiting?.message;
  return (
    <span className={error ? "quiet clipped" : "quiet"} title={error?.message}>
      {message}
    </span>
  );
}

export const JOB_COLUMNS = {
  name: {
    title: "Job",
    className: "name",
    cell: (job) => (
      <>
        <Link to={`/jobs/${job.id}`}>{job.name}</Link> <VerdictBadge job={job} />
        <div className="hint">
          <SourceName source={job.recipe.model} /> · {methodsOf(job)} · {job.id.slice(0, 8)}
          {job.retryOf && " · "}
          <RetryOf job={job} />
        </div>
      </>
    ),
  },
  status: { title: "Status", cell: (job) => <Status status={job.status} waiting={job.waiting} /> },
  outcome: {
    title: "Progress or result",
    className: "outcome",
    cell: (job) => <Outcome job={job} />,
  },
  submitted: {
    title: "Submitted",
    className: "wide-only",
    cell: (job) => <Time at={job.createdAt} />,
  },
  duration: { title: "Took", className: "number wide-only", cell: durationOf },
  actions: {
    title: "Actions",
    className: "number wide-only",
    cell: (job) => (
      <div className="actions">
        <JobActions job={job} />
      </div>
    ),
  },
} satisfies Record<string, Column<Job>>;

interface Props {
  label: string;
  jobs: readonly Job[];
  columns?: readonly Column<Job>[];
}

export function JobTable({ label, jobs, columns = Object.values(JOB_COLUMNS) }: Props): ReactNode {
  return (
    <div className="job-table">
      <DataTable label={label} columns={columns} rows={jobs} keyOf={({ id }) => id} />
    </div>
  );
}
