import { useEffect, type ReactNode } from "react";
import { Link, useParams } from "react-router";
import { stringify } from "yaml";
import { isActive, type Job, type StepHistory } from "../../api";
import { otherWarnings, verdictOf } from "../../compression/recipe/verdict";
import { DownloadById } from "../artifacts/downloads";
import { Exports } from "../artifacts/exports";
import { ChartCard } from "../charts/chart-card";
import { useLiveHistory, type HistoryView } from "../data/live-history";
import { useJob } from "../data/queries";
import { JobActions } from "../jobs/job-actions";
import { durationOf, JobProgress, percentOf, RetryOf, Status, workerName } from "../jobs/status";
import { CodeBlock } from "../parts/code-block";
import { Page, Panel } from "../parts/page";
import { SourceLink } from "../parts/source";
import { Loaded, Loading, Notice } from "../parts/states";
import { Time } from "../parts/time";
import { DeleteJob } from "./delete-job";
import { Details } from "./details";
import { Log } from "./log";
import { Outcome } from "./outcome";
import { Rates } from "./rates";
import { ResultFigures } from "./result";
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

function Alerts({ job: { error, waiting, report } }: { job: Job }): ReactNode {
  const damage = report && verdictOf(report).damage;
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
      {damage && <Notice tone="error">{damage}</Notice>}
    </>
  );
}

function Warnings({ job: { report }, history }: { job: Job; history: HistoryView }): ReactNode {
  const logged = history.log.filter(({ level }) => level === "warning");
  const warnings = new Set(report ? otherWarnings(report) : logged.map(({ message }) => message));
  return [...warnings].map((warning) => (
    <Notice key={warning} tone="warning">
      {warning}
    </Notice>
  ));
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
  const { report } = job;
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
      <Alerts job={job} />
      {report && <Outcome job={job} report={report} />}
      {report && <ResultFigures report={report} />}
      <Warnings job={job} history={history} />
      {report && <Rates report={report} />}
      <Tasks tasks={report?.tasks} />
      <Exports job={job} />
      {report && <Details report={report} />}
      <Panel title="Timeline" actions={<span className="quiet">{link}</span>}>
        {log.length > 0 ? <Timeline steps={steps} /> : <Loading />}
      </Panel>
      {steps.map((step, index) => (
        <StepCharts key={index} step={step} />
      ))}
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
