import { dot, line, pointer, tip } from "@observablehq/plot";
import { formatBytes, formatFigure } from "../../compression/quantities";
import { BASELINE, colourOf, FRAME, X_AXIS, Y_AXIS, type Drawing } from "../charts/drawing";
import type { Measure, TradeOff } from "./trade-offs";

const PIXELS_PER_TICK = 100;

export function drawTradeOffs(points: readonly TradeOff[], measure: Measure): Drawing {
  const best = points.filter(({ isBest }) => isBest);
  const beaten = points.filter(({ isBest }) => !isBest);
  const parents = points.flatMap(({ job: { report } }) =>
    report ? { bytes: report.parent.bytes, quality: measure.ofParent(report) } : [],
  );
  const place = { x: "bytes", y: "quality" };
  const title = ({ job, bytes, quality }: TradeOff): string =>
    `${job.name}\n${formatBytes(bytes)}\n${measure.label} ${formatFigure(quality)}`;
  const better = measure.isLowerBetter ? "lower" : "higher";

  return {
    legend: [
      { label: "Best trade-off", colour: colourOf(0), shape: "dot" },
      { label: "Another is as small and better", colour: BASELINE, shape: "ring" },
      { label: "Parent", colour: "var(--text)", shape: "box" },
    ],
    at: (width) => ({
      ...FRAME,
      height: 320,
      inset: 12,
      x: { ...X_AXIS, label: "Weights", tickFormat: formatBytes, ticks: width / PIXELS_PER_TICK },
      y: { ...Y_AXIS, label: `${measure.label} (${better} is better)` },
      marks: [
        // In steps: between two results, the smaller is the best that fits.
        line(best, { ...place, z: "evaluation", curve: "step-after", stroke: colourOf(0) }),
        dot(parents, { ...place, symbol: "square", fill: "var(--text)", r: 4 }),
        dot(beaten, { ...place, stroke: BASELINE, r: 4 }),
        dot(best, { ...place, fill: colourOf(0), r: 5 }),
        tip(points, pointer({ ...place, title })),
      ],
    }),
  };
}
