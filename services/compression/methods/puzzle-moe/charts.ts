import type { Bars, HeatMap } from "../../charts";
import { sharesOf, type Layer } from "./layer";

export function mergingChart(layers: readonly Layer[]): Bars {
  return {
    kind: "bars",
    id: "merging-error",
    title: "Error of merging by layer",
    note: "The paired weights' squared error over their squared norm, before any quantization.",
    x: "Layer",
    y: "Relative error",
    categories: layers.map(({ block }) => String(block)),
    bars: { Merged: layers.map(({ tally }) => sharesOf(tally).error) },
  };
}

export function usageChart(layers: readonly Layer[]): HeatMap {
  const singles = layers.map(({ tokens, pairs }) => {
    const paired = new Set(pairs.flat());
    return [...tokens.keys()].filter((expert) => !paired.has(expert));
  });
  return {
    kind: "heatmap",
    id: "pairs",
    title: "Use of the experts",
    note: "Calibration tokens, as a share of the busiest expert's in each layer.",
    x: "Expert",
    y: "Layer",
    value: "Use",
    rows: layers.map(({ block }) => String(block)),
    values: layers.map(({ tokens }) =>
      tokens.map((count) => Number((count / Math.max(...tokens)).toPrecision(3))),
    ),
    marked: singles.some(({ length }) => length > 0)
      ? { label: "Left unmerged", columns: singles }
      : undefined,
  };
}
