import { memo, useMemo, useState, type ReactNode } from "react";
import type { Chart, Table } from "../../api";
import { Fallback } from "../parts/fallback";
import { asTable } from "./as-table";
import { drawBars } from "./bars";
import type { Drawing } from "./drawing";
import { drawHeatMap } from "./heat-map";
import { Plot } from "./plot";
import { drawSeries } from "./series";
import { ChartTable } from "./table";

/** A map with more columns than this takes the whole width of the page. */
const MANY_COLUMNS = 64;

type Plotted = Exclude<Chart, Table>;

function drawingOf(chart: Plotted): Drawing {
  if (chart.kind === "series") return drawSeries(chart);
  return chart.kind === "bars" ? drawBars(chart) : drawHeatMap(chart);
}

function Picture({ chart }: { chart: Plotted }): ReactNode {
  const drawing = useMemo(() => drawingOf(chart), [chart]);
  return <Plot label={`${chart.title}: ${chart.y} against ${chart.x}`} drawing={drawing} />;
}

function Values({ chart }: { chart: Chart }): ReactNode {
  const marked = chart.kind === "table" ? chart.marked : undefined;
  return <ChartTable label={chart.title} {...asTable(chart)} marked={marked} />;
}

/** Any chart that a method draws. */
export const ChartCard = memo(function ChartCard({ chart }: { chart: Chart }): ReactNode {
  const [showsValues, setShowsValues] = useState(false);
  const isTable = chart.kind === "table";
  const isWide =
    chart.kind === "heatmap" && chart.values.some(({ length }) => length > MANY_COLUMNS);
  return (
    <figure
      className={`panel chart ${chart.kind}${isWide ? " wide" : ""}`}
      aria-label={chart.title}
    >
      <div className="heading">
        <div>
          <h3>{chart.title}</h3>
          {chart.note && <p className="hint">{chart.note}</p>}
        </div>
        {!isTable && (
          <button
            className="subtle"
            aria-pressed={showsValues}
            onClick={() => setShowsValues(!showsValues)}
          >
            Values
          </button>
        )}
      </div>
      <Fallback>
        {isTable || showsValues ? <Values chart={chart} /> : <Picture chart={chart} />}
      </Fallback>
    </figure>
  );
});
