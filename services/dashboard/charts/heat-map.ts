import { cell, dot, pointer, tip } from "@observablehq/plot";
import type { HeatMap } from "../../api";
import { formatFigure } from "../../compression/quantities";
import { colourOf, FRAME, spacedOut, X_AXIS, type Drawing, type LegendItem } from "./drawing";

const MARK_COLOUR = "var(--mark)";
const ROW_PIXELS = { least: 6, most: 22, inAll: 400 };
/** A dot would hide a smaller cell than this, which takes the mark's colour instead. */
const LEAST_DOTTED_PIXELS = 6;
const MARGIN_TOP = 20;
const LABEL_PIXELS = { column: 24, row: 14 };

interface Cell {
  row: number;
  column: number;
  value: number;
  isMarked: boolean;
}

export function cellsOf({ values, marked }: HeatMap): Cell[] {
  return values.flatMap((line, row) => {
    const columns = new Set(marked?.columns[row]);
    return line.map((value, column) => ({ row, column, value, isMarked: columns.has(column) }));
  });
}

export function drawHeatMap(chart: HeatMap): Drawing {
  const { rows, marked } = chart;
  const cells = cellsOf(chart);
  const columns = [...Array(Math.max(...chart.values.map(({ length }) => length))).keys()];
  const lowest = cells.reduce((least, { value }) => Math.min(least, value), 0);
  const highest = cells.reduce((most, { value }) => Math.max(most, value), 0);
  const { least, most, inAll } = ROW_PIXELS;
  const rowPixels = Math.min(most, Math.max(least, inAll / rows.length));

  const scale = `${chart.value}, ${formatFigure(lowest)} to ${formatFigure(highest)}`;
  const legend: LegendItem[] = [{ label: scale, colour: colourOf(0), shape: "ramp" }];
  if (marked) legend.push({ label: marked.label, colour: MARK_COLOUR, shape: "dot" });
  const title = ({ row, column, value, isMarked }: Cell): string =>
    [
      `${chart.y} ${rows[row]}, column ${column}`,
      `${chart.value} ${formatFigure(value)}`,
      ...(isMarked ? [marked?.label] : []),
    ].join("\n");

  return {
    legend,
    at(width) {
      const inner = width - FRAME.marginLeft - FRAME.marginRight;
      const cellPixels = Math.min(rowPixels, inner / columns.length);
      const isDotted = cellPixels >= LEAST_DOTTED_PIXELS;
      const place = { x: "column", y: "row" };
      return {
        ...FRAME,
        marginTop: MARGIN_TOP,
        height: MARGIN_TOP + rows.length * rowPixels + FRAME.marginBottom,
        padding: 0,
        round: false,
        x: {
          ...X_AXIS,
          label: chart.x,
          domain: columns,
          ticks: spacedOut(columns, inner, LABEL_PIXELS.column),
          tickSize: 0,
        },
        y: {
          label: chart.y,
          labelAnchor: "top",
          domain: rows.keys(),
          ticks: spacedOut([...rows.keys()], rows.length * rowPixels, LABEL_PIXELS.row),
          tickFormat: (row: number) => rows[row],
          tickSize: 0,
        },
        color: { type: "identity" },
        opacity: { domain: [lowest, highest || 1], range: [0.05, 1] },
        marks: [
          cell(cells, {
            ...place,
            fill: ({ isMarked }: Cell) => (isMarked && !isDotted ? MARK_COLOUR : colourOf(0)),
            fillOpacity: ({ isMarked, value }: Cell) =>
              isMarked && !isDotted ? highest || 1 : value,
            inset: cellPixels > least ? 0.5 : 0,
          }),
          dot(
            cells.filter(({ isMarked }) => isMarked && isDotted),
            { ...place, r: Math.min(5, 0.3 * cellPixels), fill: MARK_COLOUR },
          ),
          tip(cells, pointer({ ...place, title })),
        ],
      };
    },
  };
}
