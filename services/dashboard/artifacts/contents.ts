/** What an artifact holds, from its files' paths. */
import type { Artifact } from "../../api";
import { EXPORT_NAMES, exportFolder, type ExportName } from "../../compression/exports/names";
import { sum } from "../../compression/numbers";
import { formatBytes } from "../../compression/quantities";

/** The API shows a stack's member as if it were an artifact. */
export const isMember = ({ id }: Artifact): boolean => id.includes(":");

export function bytesUnder({ files }: Artifact, folder = ""): number {
  return sum(files.filter(({ path }) => path.startsWith(folder)).map(({ bytes }) => bytes));
}

/** The formats of the exports inside a result. */
export function exportsIn(artifact: Artifact): ExportName[] {
  return EXPORT_NAMES.filter((format) => bytesUnder(artifact, `${exportFolder(format)}/`) > 0);
}

/** The format of an artifact that is an export, whose name ends in it. */
export function formatOf({ kind, name }: Artifact): ExportName | undefined {
  return EXPORT_NAMES.find((format) => kind === "export" && name.endsWith(`, as ${format}`));
}

/** Gives a result's size without its exports, and theirs apart. */
export function sizeOf(artifact: Artifact): string {
  const exported = bytesUnder(artifact, exportFolder(""));
  const own = formatBytes(bytesUnder(artifact) - exported);
  return exported > 0 ? `${own} + ${formatBytes(exported)} of exports` : own;
}
