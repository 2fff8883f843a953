import { dot, line, pointer, ruleX, text, tip } from "@observablehq/plot";
import { formatBytes, formatFigure } from "../../compression/quantities";
import { BASELINE, colourOf, FRAME, X_AXIS, Y_AXIS, type Drawing } from "../charts/drawing";
import type { Measure, TradeOff } from "./trade-offs";

const PIXELS_PER_TICK = 100;
/** One ruined result would otherwise flatten all the others. */
const LOG_SCALE_FROM_RATIO = 10;
/** Two names that are nearer, as a share of the chart's height, would overlap. */
const NAME_GAP = 0.055;

/** The best results that have room for a name. */
function named(best: readonly TradeOff[], all: readonly number[], isLog: boolean): TradeOff[] {
  const height = (quality: number): number => (isLog ? Math.log(quality) : quality);
  const gap = NAME_GAP * (height(Math.max(...all)) - height(Math.min(...all)));
  const chosen: TradeOff[] = [];
  for (const point of best) {
    const isClear = (other: TradeOff): boolean =>
      Math.abs(height(other.quality) - height(point.quality)) > gap;
    if (chosen.every(isClear)) chosen.push(point);
  }
  return chosen;
}

export function drawTradeOffs(points: readonly TradeOff[], measure: Measure): Drawing {
  const best = points.filter(({ isBest }) => isBest);
  const beaten = points.filter(({ isBest }) => !isBest);
  const parentBytes = points[0].job.report?.parent.bytes ?? 0;
  const qualities = points.map(({ quality }) => quality);
  const [least, most] = [Math.min(...qualities), Math.max(...qualities)];
  const isLog = least > 0 && most > LOG_SCALE_FROM_RATIO * least;
  const place = { x: "bytes", y: "quality" };
  const title = ({ job, bytes, quality }: TradeOff): string =>
    `${job.name}\n${formatBytes(bytes)}\n${measure.label} ${formatFigure(quality)}`;
  const reading = `${measure.isLowerBetter ? "lower" : "higher"} is better${isLog ? ", log scale" : ""}`;

  return {
    legend: [
      { label: "Best trade-off", colour: colourOf(0), shape: "dot" },
      { label: best.length > 0 ? "Beaten, or damaged" : "Result", colour: BASELINE, shape: "ring" },
      {
        label: `The original's size, ${formatBytes(parentBytes)}`,
        colour: BASELINE,
        shape: "dashes",
      },
    ],
    at: (width) => ({
      ...FRAME,
      height: 320,
      inset: 16,
      x: { ...X_AXIS, label: "Weights", tickFormat: formatBytes, ticks: width / PIXELS_PER_TICK },
      y: {
        ...Y_AXIS,
        label: `${measure.label} (${reading})`,
        ...(isLog ? { type: "log", nice: false, tickFormat: "~g" } : { zero: least === most }),
      },
      marks: [
        ruleX([parentBytes], { stroke: BASELINE, strokeDasharray: "5 4" }),
        // The line is a staircase: between two results, the smaller is the best that fits.
        line(best, { ...place, curve: "step-after", stroke: colourOf(0) }),
        dot(beaten, { ...place, stroke: BASELINE, r: 4 }),
        dot(best, { ...place, fill: colourOf(0), r: 5 }),
        text(named(best, qualities, isLog), {
          ...place,
          text: ({ job }: TradeOff) => job.name,
          textAnchor: "start",
          textOverflow: "ellipsis",
          lineWidth: 16,
          dx: 8,
          dy: measure.isLowerBetter ? -8 : 8,
        }),
        tip(points, pointer({ ...place, title })),
      ],
    }),
  };
}
