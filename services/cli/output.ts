/** Results go to standard output. Progress goes to standard error. */

export interface OutputOptions {
  json?: boolean;
}

/** Keeps a user's or a server's text from steering the terminal. */
export function printable(text: string): string {
  return text.replace(/[^\P{Cc}\n]/gu, " ");
}

export function printResult({ json }: OutputOptions, value: unknown, text: string): void {
  process.stdout.write(`${json ? JSON.stringify(value, null, 2) : printable(text)}\n`);
}

/** Columns from `firstNumeric` on are set to the right. */
export function table(rows: readonly (readonly string[])[], firstNumeric = 1): string {
  const widths = rows[0].map((_, column) =>
    Math.max(...rows.map((row) => row.at(column)?.length ?? 0)),
  );
  const align = (cell: string, column: number): string =>
    column < firstNumeric ? cell.padEnd(widths[column]) : cell.padStart(widths[column]);
  return rows.map((row) => row.map(align).join("   ").trimEnd()).join("\n");
}

export function warningLines(warnings: readonly string[]): string[] {
  return warnings.map((warning) => `Warning: ${warning}`);
}
