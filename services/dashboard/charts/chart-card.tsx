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
  return <ChartTable label={chart.title} {...asTable(chart)} />;
}

/** Any chart that a method draws. */
export const ChartCard = memo(function ChartCard({ chart }: { chart: Chart }): ReactNode {
  const [showsValues, setShowsValues] = useState(false);
  const isTable = chart.kind === "table";
  return (
    <figure className={`panel chart ${chart.kind}`} aria-label={chart.title}>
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
