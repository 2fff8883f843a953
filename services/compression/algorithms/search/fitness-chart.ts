import type { Series } from "../../charts";

/** The series that a generation's figures add a point to. */
export function fitnessChart(
  { generation, best, median }: Partial<Record<string, number>>,
  fitness: string,
  uniform: number,
): Series | undefined {
  if (generation === undefined) return undefined;
  return {
    kind: "series",
    id: "fitness",
    title: "Fitness by generation",
    note: "Measured on the search data. Higher is better.",
    x: "Generation",
    y: fitness,
    lines: ["Best", "Median"],
    points: [[generation, best ?? null, median ?? null]],
    references: { Uniform: uniform },
  };
}
