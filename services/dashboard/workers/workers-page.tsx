import type { ReactNode } from "react";
import { Link } from "react-router";
import type { Job, WorkerInfo } from "../../api";
import { formatBytes } from "../../compression/quantities";
import { useJobs, useWorkers } from "../data/queries";
import { JOB_COLUMNS, JobTable } from "../jobs/job-table";
import { workerName } from "../jobs/status";
import { DataTable, type Column } from "../parts/data-table";
import { Page, Panel } from "../parts/page";
import { Empty, Loaded } from "../parts/states";

const MOST_JOBS = 200;

const { name, status, outcome, submitted, actions } = JOB_COLUMNS;
const priority: Column<Job> = {
  title: "Priority",
  className: "number wide-only",
  cell: (job) => job.priority,
};
const QUEUE_COLUMNS = [name, status, outcome, priority, submitted, actions];

function Doing({ worker, jobs }: { worker: WorkerInfo; jobs: readonly Job[] }): ReactNode {
  if (!worker.isBusy) return <span className="quiet">idle</span>;
  if (!worker.job) return "another project's job";
  const job = jobs.find(({ id }) => id === worker.job);
  return (
    <>
      {worker.isHelping && "helps with "}
      <Link to={`/jobs/${worker.job}`}>{job?.name ?? worker.job}</Link>
    </>
  );
}

function Memory({ worker }: { worker: WorkerInfo }): ReactNode {
  const { usedMemoryBytes: used, memoryBytes: budget } = worker;
  return (
    <div className="job-progress">
      <progress value={used} max={budget} aria-label="Memory in use" />
      <span>
        {formatBytes(used)} of {formatBytes(budget)}
      </span>
    </div>
  );
}

function workerColumns(jobs: readonly Job[]): Column<WorkerInfo>[] {
  return [
    { title: "Worker", className: "name", cell: workerName },
    { title: "Doing", className: "name", cell: (worker) => <Doing worker={worker} jobs={jobs} /> },
    { title: "Device", cell: ({ device }) => device },
    { title: "Ranks", className: "number wide-only", cell: ({ ranks }) => ranks },
    { title: "Threads", className: "number wide-only", cell: ({ threads }) => threads },
    { title: "Kernels", className: "wide-only", cell: ({ kernels }) => kernels },
    { title: "Memory", className: "outcome", cell: (worker) => <Memory worker={worker} /> },
  ];
}

/** Jobs with a worker come first, and those that cannot get one yet come last. */
function placeOf({ waiting }: Job): number {
  return waiting ? (waiting.place ?? Number.MAX_SAFE_INTEGER) : 0;
}

function inTurn(a: Job, b: Job): number {
  return placeOf(a) - placeOf(b) || a.createdAt.localeCompare(b.createdAt);
}

export function WorkersPage(): ReactNode {
  const workers = useWorkers();
  const running = useJobs({ status: "running", limit: MOST_JOBS });
  const queued = useJobs({ status: "queued", limit: MOST_JOBS });
  const started = running.data?.items ?? [];
  // The two lists are read a moment apart, so a job that has just started can be in both.
  const waiting = queued.data?.items.filter((job) => !started.some(({ id }) => id === job.id));
  const queue = [...started, ...(waiting ?? [])].toSorted(inTurn);

  return (
    <Page title="Workers and the queue">
      <Panel title="Workers">
        <Loaded query={workers}>
          {(rows) =>
            rows.length > 0 ? (
              <DataTable label="Workers" columns={workerColumns(started)} rows={rows} />
            ) : (
              <Empty title="No worker is running.">
                Jobs wait until one starts. On one machine, stop Espalier and start it again with{" "}
                <code>espalier up --workers 1</code>. In a cluster, start a worker with the
                gateway's settings for Postgres, Redis and S3.
              </Empty>
            )
          }
        </Loaded>
      </Panel>
      <Panel title="Queue">
        <Loaded query={queued}>
          {({ next }) =>
            queue.length > 0 ? (
              <>
                <JobTable label="Queue" jobs={queue} columns={QUEUE_COLUMNS} />
                {next && (
                  <p className="hint">Of those that wait, these are the newest {MOST_JOBS}.</p>
                )}
              </>
            ) : (
              <Empty title="No job of this project is running or waiting." />
            )
          }
        </Loaded>
      </Panel>
    </Page>
  );
}
