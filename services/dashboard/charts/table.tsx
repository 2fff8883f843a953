import { useState, type ReactNode } from "react";
import type { Table } from "../../api";
import { formatCount, formatFigure } from "../../compression/quantities";
import { DataTable, type Column } from "../parts/data-table";

const ROWS_AT_A_TIME = 50;
/** A table with a longer text than this has no room for its columns on a phone. */
const LONG_TEXT = 24;

type Row = Table["rows"][number];

/** Marks a text from the first word in which it differs from another. */
function Parting({ text, other }: { text: string; other: string }): ReactNode {
  const [words, others] = [text, other].map((whole) => whole.split(/(?=\s)/));
  const first = words.findIndex((word, index) => word !== others[index]);
  if (first < 0) return text;
  return (
    <>
      {words.slice(0, first).join("")}
      <mark>{words.slice(first).join("")}</mark>
    </>
  );
}

interface Props extends Pick<Table, "columns" | "rows" | "compared" | "marked"> {
  label: string;
}

export function ChartTable({ label, columns, rows, compared, marked }: Props): ReactNode {
  const [limit, setLimit] = useState(ROWS_AT_A_TIME);

  function cellOf(row: Row, index: number): ReactNode {
    const value = row[index];
    if (typeof value !== "string") return formatFigure(value);
    if (!compared?.includes(index)) return value;
    const other = row[compared[0] === index ? compared[1] : compared[0]];
    return <Parting text={value} other={String(other)} />;
  }

  const markedRow = marked && rows[marked.row];
  const shown = columns.map((title, index): Column<Row> => ({
    title,
    cell: (row) => (
      <span data-column={title}>
        {cellOf(row, index)}
        {index === 0 && row === markedRow && (
          <>
            {" "}
            <span className="status best">{marked?.label}</span>
          </>
        )}
      </span>
    ),
    className: rows.some((row) => typeof row[index] === "number") ? "number" : "text",
  }));
  const isWordy = rows.some((row) => row.some((value) => String(value).length > LONG_TEXT));
  const ordered = markedRow ? [markedRow, ...rows.filter((row) => row !== markedRow)] : rows;
  return (
    <div
      className={["values", compared && "compared", isWordy && "wordy"].filter(Boolean).join(" ")}
    >
      <DataTable label={`${label}, as a table`} columns={shown} rows={ordered.slice(0, limit)} />
      {compared && <p className="hint">The marked text begins where the two differ.</p>}
      {rows.length > limit && (
        <button onClick={() => setLimit(5 * limit)}>
          Show more of the {formatCount(rows.length)} rows
        </button>
      )}
    </div>
  );
}
