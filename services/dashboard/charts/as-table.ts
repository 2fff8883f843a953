/** A chart's values, for those who cannot see it or want the figures. */
import type { Chart, Table } from "../../api";
import { formatOf } from "./bars";
import { cellsOf } from "./heat-map";

export function asTable(chart: Chart): Pick<Table, "columns" | "rows" | "compared"> {
  switch (chart.kind) {
    case "table":
      return chart;
    case "series":
      return { columns: [chart.x, ...chart.lines], rows: chart.points };
    case "bars": {
      const format = formatOf(chart);
      const bars = Object.values(chart.bars);
      return {
        columns: [chart.x, ...Object.keys(chart.bars)],
        rows: chart.categories.map((name, at) => [name, ...bars.map((bar) => format(bar[at]))]),
      };
    }
    case "heatmap": {
      const { marked } = chart;
      return {
        columns: [chart.y, chart.x, chart.value, ...(marked ? [marked.label] : [])],
        rows: cellsOf(chart).map(({ row, column, value, isMarked }) => {
          return [chart.rows[row], column, value, isMarked ? "yes" : "no"];
        }),
      };
    }
  }
}
