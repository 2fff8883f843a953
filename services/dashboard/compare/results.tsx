/** The finished jobs on one model: on a chart, in a table, and two of them line by line. */
import { useMemo, type ReactNode } from "react";
import type { Job } from "../../api";
import { formatBytes, formatFigure } from "../../compression/quantities";
import { littleTextWarning } from "../../compression/recipe/verdict";
import { Plot } from "../charts/plot";
import { useFilters } from "../data/filters";
import { JOB_COLUMNS } from "../jobs/job-table";
import { durationOf } from "../jobs/status";
import { DataTable, type Column } from "../parts/data-table";
import { SelectField, type Choice } from "../parts/field";
import { Panel } from "../parts/page";
import { SourceName } from "../parts/source";
import { Notice } from "../parts/states";
import { RecipeDiff } from "./recipe-diff";
import { drawTradeOffs } from "./scatter";
import { byEvaluation, evaluationOf, tradeOffs, type Measure, type TradeOff } from "./trade-offs";

function columnsFor(measure: Measure): Column<TradeOff>[] {
  return [
    { ...JOB_COLUMNS.name, cell: ({ job }) => JOB_COLUMNS.name.cell(job) },
    { title: "Weights", className: "number", cell: ({ bytes }) => formatBytes(bytes) },
    {
      title: "Ratio",
      className: "number wide-only",
      cell: ({ job }) => `${job.report?.result.ratio.toFixed(2)}×`,
    },
    { title: measure.label, className: "number", cell: ({ quality }) => formatFigure(quality) },
    { title: "Took", className: "number wide-only", cell: ({ job }) => durationOf(job) },
    {
      title: "Trade-off",
      cell: ({ isBest }) => isBest && <span className="status best">best</span>,
    },
  ];
}

function Difference({ jobs }: { jobs: readonly Job[] }): ReactNode {
  const [{ a, b }, setFilters] = useFilters();
  const after = jobs.find(({ id }) => id === b) ?? jobs[0];
  // The job before it stays the same when newer ones finish.
  const neighbour = jobs.at(jobs.indexOf(after) + 1) ?? jobs.findLast((job) => job !== after);
  const before = jobs.find(({ id }) => id === a) ?? neighbour;
  if (!before) return <p className="quiet">This takes a second job on the model.</p>;

  const choices = jobs.map(({ id, name }): Choice => [id, `${name} (${id})`]);
  const choose = (change: { a?: string; b?: string }): void =>
    setFilters({ a: before.id, b: after.id, ...change });
  return (
    <div className="column">
      <div className="halves">
        <SelectField
          label="From (−)"
          {...{ choices }}
          value={before.id}
          onChange={(id) => choose({ a: id })}
        />
        <SelectField
          label="To (+)"
          {...{ choices }}
          value={after.id}
          onChange={(id) => choose({ b: id })}
        />
      </div>
      <RecipeDiff before={before.recipe} after={after.recipe} />
    </div>
  );
}

interface Props {
  jobs: readonly Job[];
  measure: Measure;
}

/** Jobs that were measured on one text. */
function Group({ jobs, measure }: Props): ReactNode {
  const points = useMemo(() => tradeOffs(jobs, measure), [jobs, measure]);
  const drawing = useMemo(() => drawTradeOffs(points, measure), [points, measure]);
  const [{ recipe, report }] = jobs;
  const { source, extent } = evaluationOf(recipe);
  const littleText = report && littleTextWarning(report);
  return (
    <div className="panel column">
      <h2>
        Measured on <SourceName source={source} />, {extent}
      </h2>
      {littleText && <Notice tone="warning">{littleText}</Notice>}
      <DataTable
        label="Results"
        columns={columnsFor(measure)}
        rows={points}
        keyOf={({ job }) => job.id}
      />
      {points.length > 1 ? (
        <div>
          <Plot
            label={`${measure.label} against bytes. The table has the values.`}
            drawing={drawing}
          />
        </div>
      ) : (
        <p className="hint">No other job on this model was measured on this text.</p>
      )}
    </div>
  );
}

export function Results({ jobs, measure }: Props): ReactNode {
  const groups = useMemo(() => byEvaluation(jobs), [jobs]);
  return (
    <>
      {groups.map(([key, group]) => (
        <Group key={key} jobs={group} measure={measure} />
      ))}
      <Panel title="Two recipes">
        <Difference jobs={jobs} />
      </Panel>
    </>
  );
}
