import type { ReactNode } from "react";
import { Scrolling } from "./page";

export interface Column<Row> {
  title: string;
  cell: (row: Row) => ReactNode;
  /** `number` aligns right, and `wide-only` is left out on a phone. */
  className?: string;
}

interface Props<Row> {
  label: string;
  columns: readonly Column<Row>[];
  rows: readonly Row[];
  keyOf?: (row: Row) => string;
}

export function DataTable<Row>({ label, columns, rows, keyOf }: Props<Row>): ReactNode {
  return (
    <Scrolling label={label}>
      <table>
        <thead>
          <tr>
            {columns.map(({ title, className }, index) => (
              <th key={index} scope="col" className={className}>
                {title}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {rows.map((row, position) => (
            <tr key={keyOf?.(row) ?? position}>
              {columns.map(({ cell, className }, index) => (
                <td key={index} className={className}>
                  {cell(row)}
                </td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
    </Scrolling>
  );
}
