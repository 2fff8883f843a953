import { dot, lineY, pointerX, ruleX, ruleY, tip, type Markish } from "@observablehq/plot";
import type { Series } from "../../api";
import { formatFigure } from "../../compression/quantities";
import { smoothed, thinned, type Point } from "./curves";
import { BASELINE, colourOf, FRAME, X_AXIS, Y_AXIS, type Drawing } from "./drawing";

const MAX_POINTS = 800;
/** Up to here, each point has a dot. One point alone would not show otherwise. */
const FEW_POINTS = 40;
/** A running mean over fewer points than this would flatten the trend with the noise. */
const LEAST_SMOOTHED = 30;
const PIXELS_PER_TICK = 80;

type Row = Series["points"][number];

function lineMarks(points: Point[], colour: string, isSmoothed: boolean): Markish[] {
  const line = (shown: Point[], style: object): Markish =>
    lineY(thinned(shown, MAX_POINTS), { x: "0", y: "1", stroke: colour, ...style });
  if (isSmoothed) {
    return [line(points, { strokeOpacity: 0.3, strokeWidth: 1 }), line(smoothed(points), {})];
  }
  const dots = points.length <= FEW_POINTS ? points : [];
  return [line(points, {}), dot(dots, { x: "0", y: "1", fill: colour, r: 2.5 })];
}

export function drawSeries(series: Series): Drawing {
  const { lines, references = {}, isNoisy = false } = series;
  // A copy, since the points grow in place.
  const rows = [...series.points];
  const curves = lines.map((_, index) =>
    rows.flatMap(([x, ...ys]): Point[] => (typeof ys[index] === "number" ? [[x, ys[index]]] : [])),
  );
  const isSmoothed = isNoisy && rows.length >= LEAST_SMOOTHED;
  const stride = Math.ceil(rows.length / MAX_POINTS);
  const pointed = rows.filter((_, index) => (rows.length - 1 - index) % stride === 0);
  const title = ([x, ...ys]: Row): string =>
    [`${series.x} ${x}`, ...lines.map((name, at) => `${name} ${formatFigure(ys[at])}`)].join("\n");
  const [first, last] = [rows.at(0)?.[0] ?? 0, rows.at(-1)?.[0] ?? 0];
  const isWhole = rows.every(([x]) => Number.isInteger(x));

  return {
    legend: [
      ...lines.map((name, index) => {
        const drawn = isSmoothed ? smoothed(curves[index]) : curves[index];
        const latest = formatFigure(drawn.at(-1)?.[1] ?? null);
        return {
          label: `${name}${isSmoothed ? ", smoothed," : ""} ${latest}`,
          colour: colourOf(index, lines.length),
          shape: "line" as const,
        };
      }),
      ...Object.entries(references).map(([name, value]) => {
        const label = `${name} ${formatFigure(value)}`;
        return { label, colour: BASELINE, shape: "dashes" as const };
      }),
    ],
    at: (width) => ({
      ...FRAME,
      x: {
        ...X_AXIS,
        label: series.x,
        domain: [first, last > first ? last : first + 1],
        ticks: Math.min(width / PIXELS_PER_TICK, isWhole ? Math.max(1, last - first) : Infinity),
        tickFormat: isWhole ? ",d" : undefined,
        inset: 6,
      },
      y: { ...Y_AXIS, label: series.y, inset: 6 },
      marks: [
        ruleY(Object.values(references), { stroke: BASELINE, strokeDasharray: "5 4" }),
        ...curves
          .map((points, index) => lineMarks(points, colourOf(index, lines.length), isSmoothed))
          .reverse(),
        ruleX(pointed, pointerX({ x: "0", strokeOpacity: 0.3 })),
        tip(pointed, pointerX({ x: "0", y: "1", title })),
      ],
    }),
  };
}
