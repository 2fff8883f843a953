/** The kinds of chart that a step can draw. The dashboard renders them, and knows no method. */

interface Captioned {
  /** The id is unique within a step. A chart that is drawn again replaces the one with its id. */
  id: string;
  title: string;
  /** The note says how to read the chart. */
  note?: string;
  /** Drawing a chart with this set takes it away. */
  isWithdrawn?: boolean;
}

/** A line chart over a rising x. Drawing it again keeps the points before the first new one. */
export interface Series extends Captioned {
  kind: "series";
  x: string;
  y: string;
  lines: string[];
  /** Each point is an x, and then a value for each line. */
  points: [number, ...(number | null)[]][];
  /** Horizontal lines to compare with, by name. */
  references?: Record<string, number>;
  /** Asks for a running mean over the points. */
  isNoisy?: boolean;
}

export interface Bars extends Captioned {
  kind: "bars";
  x: string;
  y: string;
  unit?: "bytes";
  categories: string[];
  /** Each named series has a value for each category. The first series is the baseline. */
  bars: Record<string, number[]>;
}

export interface HeatMap extends Captioned {
  kind: "heatmap";
  x: string;
  y: string;
  value: string;
  rows: string[];
  /** Values are indexed by row, and then by column. */
  values: number[][];
  /** For each row, the columns to mark. */
  marked?: { label: string; columns: number[][] };
}

export interface Table extends Captioned {
  kind: "table";
  columns: string[];
  rows: (string | number | null)[][];
  /** Two columns of text, which are shown with their first difference marked. */
  compared?: [number, number];
  /** One row to mark, such as a search's winner. */
  marked?: { label: string; row: number };
}

export type Chart = Series | Bars | HeatMap | Table;

/** Holds the current state of every chart that a step has drawn. */
export class ChartBook {
  private readonly byId = new Map<string, Chart>();

  /** The charts in the order of their first drawing. An unchanged chart stays the same object. */
  get charts(): Chart[] {
    return [...this.byId.values()];
  }

  add(chart: Chart): void {
    if (chart.isWithdrawn) this.byId.delete(chart.id);
    else this.byId.set(chart.id, chart.kind === "series" ? this.extended(chart) : chart);
  }

  /** The points grow in place: copying them at each training step would be quadratic. */
  private extended(series: Series): Series {
    const earlier = this.byId.get(series.id);
    const points = earlier?.kind === "series" ? earlier.points : [];
    const from = series.points.at(0)?.[0] ?? Infinity;
    while (points.length > 0 && points[points.length - 1][0] >= from) points.pop();
    for (const point of series.points) points.push(point);
    return { ...series, points };
  }
}
