import { InputError } from "../errors";
import { EXPORTS } from "../exports";
import { EXPORT_NAMES, type ExportName } from "../exports/names";
import type { Layout } from "../formats/layout";
import type { Folder } from "../sources/folder";

export interface PlannedExport {
  format: ExportName;
  isAllowed: boolean;
  /** Why not, and how to get it. */
  reason?: string;
  /** Of its weight files, if the recipe asks for it. */
  bytes?: number;
}

const ROUNDS_ACTIVATIONS =
  "The model rounds its activations, which only its own loader does. Quantize the weights alone.";

/** `unevenness` says how to get equal layers, if the result may have others. */
export async function planExports(
  asked: readonly ExportName[],
  { layout, files, unevenness }: { layout: Layout; files: Folder; unevenness?: string },
): Promise<{ exports: PlannedExport[]; warnings: string[] }> {
  const exports: PlannedExport[] = [];
  const warnings: string[] = [];
  for (const format of EXPORT_NAMES) {
    let own: string | undefined;
    try {
      own = await EXPORTS[format].refusal(layout, files);
    } catch (error) {
      // A fault that only this format meets must not stop a job that does without it.
      if (!(error instanceof InputError)) throw error;
      own = error.reason;
    }
    const uneven = unevenness && `Its loaders need layers of equal size. ${unevenness}`;
    const reason = [layout.taps.size > 0 ? ROUNDS_ACTIVATIONS : own, uneven]
      .filter(Boolean)
      .join(" ");
    if (!asked.includes(format)) {
      exports.push(reason ? { format, isAllowed: false, reason } : { format, isAllowed: true });
      continue;
    }
    if (reason)
      throw new InputError(
        `This result cannot be exported as ${format}. ${reason}`,
        `exports[${asked.indexOf(format)}]`,
      );
    const planned = await EXPORTS[format].plan(layout, files);
    warnings.push(...planned.warnings);
    exports.push({ format, isAllowed: true, bytes: planned.bytes });
  }
  return { exports, warnings };
}
