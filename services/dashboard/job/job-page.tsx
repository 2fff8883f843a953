import { useEffect, type ReactNode } from "react";
import { Link, useParams } from "react-router";
import { stringify } from "yaml";
import { isActive, type Job, type StepHistory } from "../../api";
import { DownloadById } from "../artifacts/downloads";
import { ChartCard } from "../charts/chart-card";
import { useLiveHistory, type HistoryView } from "../data/live-history";
import { useJob } from "../data/queries";
import { DeleteJob, JobActions } from "../jobs/job-actions";
import { durationOf, JobProgress, percentOf, RetryOf, Status, workerName } from "../jobs/status";
import { CodeBlock } from "../parts/code-block";
import { Page, Panel } from "../parts/page";
import { SourceLink } from "../parts/source";
import { Loaded, Loading, Notice } from "../parts/states";
import { Time } from "../parts/time";
import { Log } from "./log";
import { Checkpoint, ResultFigures } from "./result";
import { Tasks } from "./tasks";
import { Timeline } from "./timeline";

const ADVICE = {
  input: "Clone it, and mend the recipe.",
  internal: "A retry may succeed.",
  quality: "The result is kept.",
};

function Facts({ job }: { job: Job }): ReactNode {
  const took = durationOf(job);
  return (
    <>
      <span role="status">
        <Status status={job.status} waiting={job.waiting} />
      </span>
      {job.worker && <span>on {workerName(job.worker)}</span>}
      <span>
        <SourceLink source={job.recipe.model} />
      </span>
      <span>
        submitted <Time at={job.createdAt} />
      </span>
      {took && <span>took {took}</span>}
      <code>{job.id}</code>
      <RetryOf job={job} />
    </>
  );
}

function Actions({ job }: { job: Job }): ReactNode {
  const comparison = new URLSearchParams({ model: job.recipe.model, b: job.id });
  return (
    <>
      <DeleteJob job={job} />
      <JobActions job={job} />
      {job.report && (
        <Link className="button" to={`/compare?${comparison}`}>
          Compare
        </Link>
      )}
      {job.checkpoint && <DownloadById id={job.checkpoint} />}
    </>
  );
}

function Notices({ job, history }: { job: Job; history: HistoryView }): ReactNode {
  const { error, waiting, report } = job;
  const logged = history.log.filter(({ level }) => level === "warning");
  const warnings = new Set(report?.warnings ?? logged.map(({ message }) => message));
  // The report repeats a missed floor.
  if (error) warnings.delete(error.message);
  return (
    <>
      {error && (
        <Notice tone="error">
          <strong>Failed in {error.step}.</strong> {error.message} {ADVICE[error.kind]}
        </Notice>
      )}
      {waiting && (
        <Notice tone={waiting.reason === "turn" ? "info" : "warning"}>{waiting.message}</Notice>
      )}
      {[...warnings].map((warning) => (
        <Notice key={warning} tone="warning">
          {warning}
        </Notice>
      ))}
    </>
  );
}

function StepCharts({ step }: { step: StepHistory }): ReactNode {
  if (step.charts.length === 0) return null;
  return (
    <section>
      <h2 className="divider">{step.name}</h2>
      <div className="charts">
        {step.charts.map((chart) => (
          <ChartCard key={chart.id} chart={chart} />
        ))}
      </div>
    </section>
  );
}

function JobView({ job, refresh }: { job: Job; refresh: () => Promise<unknown> }): ReactNode {
  const history = useLiveHistory(job);
  const { steps, log, connection } = history;
  const hasEndedUnseen = isActive(job) && !isActive(history);
  useEffect(() => {
    if (hasEndedUnseen) void refresh();
  }, [hasEndedUnseen, refresh]);

  const link = connection === "broken" ? "Reconnecting…" : isActive(job) && "Live";
  return (
    <Page
      title={job.name}
      tabPrefix={job.status === "running" ? `${percentOf(job.progress)} ` : ""}
      subtitle={<Facts job={job} />}
      actions={<Actions job={job} />}
    >
      {job.status === "running" && <JobProgress job={job} />}
      <Notices job={job} history={history} />
      {job.report && <ResultFigures report={job.report} />}
      <Tasks tasks={job.report?.tasks} />
      <Panel title="Timeline" actions={<span className="quiet">{link}</span>}>
        {log.length > 0 ? <Timeline steps={steps} /> : <Loading />}
      </Panel>
      {steps.map((step, index) => (
        <StepCharts key={index} step={step} />
      ))}
      {job.checkpoint && <Checkpoint id={job.checkpoint} />}
      <div className="halves">
        <Log lines={log} />
        <Panel title="Recipe">
          <CodeBlock label="With every default" text={stringify(job.recipe)} />
        </Panel>
      </div>
    </Page>
  );
}

export function JobPage(): ReactNode {
  const { id = "" } = useParams();
  const query = useJob(id);
  return (
    <Loaded query={query}>{(job) => <JobView key={id} job={job} refresh={query.refetch} />}</Loaded>
  );
}
