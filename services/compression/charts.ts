/** The shapes in which work shows itself. The dashboard draws these, and knows no method. */

interface Captioned {
  /** Unique within a step. A chart that is drawn again under its id replaces the earlier one. */
  id: string;
  title: string;
  /** A sentence on how to read it. */
  note?: string;
}

/** Lines over a rising x. Drawn again, it keeps the points that lie before its first. */
export interface Series extends Captioned {
  kind: "series";
  x: string;
  y: string;
  lines: string[];
  /** Each is an x, and then a value for each line. */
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
  /** By name, a value for each category. The first is what the others are compared with. */
  bars: Record<string, number[]>;
}

export interface HeatMap extends Captioned {
  kind: "heatmap";
  x: string;
  y: string;
  value: string;
  rows: string[];
  /** By row and column. */
  values: number[][];
  /** For each row, the columns to mark. */
  marked?: { label: string; columns: number[][] };
}

export interface Table extends Captioned {
  kind: "table";
  columns: string[];
  rows: (string | number | null)[][];
  /** Two columns of text, to be shown with the place where they part. */
  compared?: [number, number];
}

export type Chart = Series | Bars | HeatMap | Table;

/** What a step's charts come to, after all that it has drawn. */
export class ChartBook {
  private readonly byId = new Map<string, Chart>();

  /** In the order of their first drawing. One that has not changed stays the same object. */
  get charts(): Chart[] {
    return [...this.byId.values()];
  }

  add(chart: Chart): void {
    this.byId.set(chart.id, chart.kind === "series" ? this.extended(chart) : chart);
  }

  /** The points grow in place: copying them at each step of a long training would be quadratic. */
  private extended(series: Series): Series {
    const earlier = this.byId.get(series.id);
    const points = earlier?.kind === "series" ? earlier.points : [];
    const from = series.points.at(0)?.[0] ?? Infinity;
    while (points.length > 0 && points[points.length - 1][0] >= from) points.pop();
    for (const point of series.points) points.push(point);
    return { ...series, points };
  }
}
