import { InputError } from "../errors";
import { EXPORTS } from "../exports";
import { EXPORT_NAMES, exportFolder, type ExportName, SHIPPED_BASE } from "../exports/names";
import { adapterBytes } from "../model/layered";
import type { Layout } from "../model/layout";
import { hasOwnRouting } from "../model/routing";
import type { Folder } from "../sources/folder";

export interface PlannedExport {
  format: ExportName;
  isAllowed: boolean;
  /** Why the export is not allowed, and how to get it. */
  reason?: string;
  /** The size of the export's weight files, if the recipe asks for the export. */
  bytes?: number;
}

const QUANTIZES_ACTIVATIONS =
  "The model quantizes its activations, which only its own loader does. Quantize the weights alone.";

const OWN_ROUTING =
  "The model's layers or tokens skip different numbers of experts, which only its own loader does. Use policy: uniform, with mixing: native.";

const ON_ANOTHER_BASE =
  "The peft export's adapters do not belong on the recipe's model. Load them on the base that " +
  `comes with them, in ${exportFolder("peft")}/${SHIPPED_BASE}.`;

/** Whether a result's adapters lie on anything but the recipe's model as it is. */
export function hasAnotherBase(
  parent: Layout,
  stages: readonly { onlyAddsAdapters?: boolean }[],
): boolean {
  const hasAdapters = parent.base !== undefined || adapterBytes(parent) > 0;
  return hasAdapters || stages.some(({ onlyAddsAdapters }) => !onlyAddsAdapters);
}

function needOfLoader(layout: Layout): string | undefined {
  if (layout.activationHooks.size > 0) return QUANTIZES_ACTIVATIONS;
  return hasOwnRouting(layout) ? OWN_ROUTING : undefined;
}

/** Why a format cannot hold a model of equal layers, and what to change. */
export async function refusalOf(
  format: ExportName,
  layout: Layout,
  files: Folder,
): Promise<string | undefined> {
  try {
    return needOfLoader(layout) ?? (await EXPORTS[format].refusal(layout, files));
  } catch (error) {
    // A fault that only this format meets must not stop a job that does without it.
    if (!(error instanceof InputError)) throw error;
    return error.reason;
  }
}

interface PlannedResult {
  layout: Layout;
  files: Folder;
  /** How to get equal layers, if the result may have others. */
  unevenness?: string;
  /** Whether those differ only in the widths of dense MLPs. */
  onlyWidthsDiffer?: boolean;
  isOnAnotherBase?: boolean;
}

export async function planExports(
  asked: readonly ExportName[],
  { layout, files, unevenness, onlyWidthsDiffer, isOnAnotherBase }: PlannedResult,
): Promise<{ exports: PlannedExport[]; warnings: string[] }> {
  const exports: PlannedExport[] = [];
  const warnings: string[] = [];
  for (const format of EXPORT_NAMES) {
    const isHeld = onlyWidthsDiffer && EXPORTS[format].holdsUnevenWidths?.(layout);
    const uneven =
      unevenness && !isHeld && `This format's loaders need layers of equal size. ${unevenness}`;
    const reason = [await refusalOf(format, layout, files), uneven].filter(Boolean).join(" ");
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
    if (EXPORTS[format].namesItsBase && isOnAnotherBase) warnings.push(ON_ANOTHER_BASE);
    exports.push({ format, isAllowed: true, bytes: planned.bytes });
  }
  return { exports, warnings };
}
