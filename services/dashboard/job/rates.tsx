import type { ReactNode } from "react";
import type { Report } from "../../api";
import { byPruningRate } from "../../compression/recipe/summary";
import { DataTable, type Column } from "../parts/data-table";
import { Panel } from "../parts/page";

export function Rates({ report }: { report: Report }): ReactNode {
  const [heading, ...rows] = byPruningRate(report);
  if (rows.length === 0) return null;
  const columns = heading.map((title, at): Column<string[]> => ({
    title,
    className: "number",
    cell: (row) => row[at],
  }));
  return (
    <Panel title="At each pruning rate">
      <p className="hint">
        Load one with <code>pruning_rate=RATE</code>, or save it with{" "}
        <code>espalier pull --rate RATE</code>.
      </p>
      <DataTable label="Figures at each pruning rate" columns={columns} rows={rows} />
    </Panel>
  );
}
