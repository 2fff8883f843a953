import { lineY, pointerX, rectY, ruleY, tip } from "@observablehq/plot";
import type { Bars } from "../../api";
import { formatBytes, formatFigure } from "../../compression/quantities";
import { BASELINE, colourOf, FRAME, spacedOut, X_AXIS, Y_AXIS, type Drawing } from "./drawing";

/** The share of a category's room that its bars fill. */
const GROUP_WIDTH = 0.76;
const PIXELS_PER_CHARACTER = 6;
/** Short labels need a gap, which long ones of unequal lengths leave by themselves. */
const LEAST_CHARACTERS = 4;
/** Grouped bars that would be thinner than this are drawn as a line for each series. */
const LEAST_BAR_PIXELS = 2.5;

export function formatOf({ unit }: Bars): (value: number) => string {
  return unit === "bytes" ? formatBytes : formatFigure;
}

export function drawBars(chart: Bars): Drawing {
  const { categories } = chart;
  const bars = Object.entries(chart.bars);
  const format = formatOf(chart);
  const places = [...categories.keys()];
  const values = bars.flatMap(([, heights]) => heights);
  const highest = values.reduce((a, b) => Math.max(a, b), 0);
  const isWhole = values.every(Number.isInteger);
  const longest = Math.max(LEAST_CHARACTERS, ...categories.map(({ length }) => length));
  const labelPixels = PIXELS_PER_CHARACTER * longest;

  const colour = (index: number): string =>
    bars.length === 1 ? colourOf(0) : index === 0 ? BASELINE : colourOf(index - 1, bars.length - 1);
  const edge = (place: number, index: number): number =>
    place + GROUP_WIDTH * (index / bars.length - 0.5);
  const title = (place: number): string =>
    [
      `${chart.x} ${categories[place]}`,
      ...bars.map(([name, heights]) => `${name} ${format(heights[place])}`),
    ].join("\n");
  const top = (place: number): number => Math.max(...bars.map(([, heights]) => heights[place]));

  const isCrowded = (width: number): boolean =>
    bars.length > 1 &&
    (GROUP_WIDTH * (width - FRAME.marginLeft)) / values.length < LEAST_BAR_PIXELS;

  return {
    legend: bars.map(([label], index) => ({ label, colour: colour(index), shape: "box" })),
    at: (width) => ({
      ...FRAME,
      x: {
        ...X_AXIS,
        label: chart.x,
        domain: [-0.5, categories.length - 0.5],
        ticks: spacedOut(places, width - FRAME.marginLeft, labelPixels),
        tickFormat: (place: number) => categories[place],
        tickSize: 0,
      },
      y: {
        ...Y_AXIS,
        label: chart.y,
        ...(isWhole && { ticks: Math.min(Y_AXIS.ticks, Math.max(1, highest)), tickFormat: format }),
      },
      marks: [
        bars.map(([, heights], index) =>
          isCrowded(width)
            ? lineY(places, { x: places, y: heights, stroke: colour(index), curve: "step" })
            : rectY(places, {
                x1: (place: number) => edge(place, index),
                x2: (place: number) => edge(place, index + 1),
                y: heights,
                fill: colour(index),
                insetRight: 0.5,
              }),
        ),
        ruleY([0], { strokeOpacity: 0.4 }),
        tip(places, pointerX({ x: places, y: top, title })),
      ],
    }),
  };
}
