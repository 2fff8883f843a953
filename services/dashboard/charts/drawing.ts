import type { PlotOptions } from "@observablehq/plot";

export interface LegendItem {
  label: string;
  colour: string;
  shape: "line" | "dashes" | "box" | "ramp" | "dot" | "ring";
}

/** A chart, ready to be plotted at any width. */
export interface Drawing {
  legend: LegendItem[];
  at(width: number): PlotOptions;
}

const COLOURS = 5;
export const BASELINE = "var(--baseline)";

/** More than a few series are ordered, as pruning rates are, so they get a ramp of hues. */
export function colourOf(index: number, count = 1): string {
  if (count <= COLOURS) return `var(--series-${index})`;
  return `oklch(${index % 2 ? 0.72 : 0.55} 0.15 ${260 - (240 * index) / (count - 1)})`;
}

export const FRAME = { height: 230, marginLeft: 56, marginBottom: 36, marginRight: 16 };
export const X_AXIS = { labelAnchor: "center", labelArrow: "none", labelOffset: 33 } as const;
export const Y_AXIS = { labelArrow: "none", grid: true, nice: true, ticks: 5 } as const;

/** Every so-manyth label, so that they do not run into each other. */
export function spacedOut<Label>(labels: readonly Label[], pixels: number, each: number): Label[] {
  const stride = Math.ceil((labels.length * each) / pixels);
  return labels.filter((_, index) => index % stride === 0);
}
