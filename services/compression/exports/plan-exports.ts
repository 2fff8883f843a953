import { InputError } from "../errors";
import { EXPORTS } from "../exports";
import type { PlannedKernels, Serving, Unevenness } from "../exports/format";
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
  /** The kernels that vLLM will choose, if the recipe asks for its export. */
  kernels?: PlannedKernels[];
}

const QUANTIZES_ACTIVATIONS =
  "The model quantizes its activations, which this format cannot describe. Quantize the weights alone, or see whether vllm is allowed.";

const OWN_ROUTING =
  "The model's layers or tokens skip different numbers of experts, which this format cannot describe. Use policy: uniform, with mixing: native.";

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
  serving?: Serving,
): Promise<string | undefined> {
  const writer = EXPORTS[format];
  try {
    const ofChanges = writer.runsChanges ? undefined : needOfLoader(layout);
    return ofChanges ?? (await writer.refusal(layout, files, serving));
  } catch (error) {
    // A fault that only this format meets must not stop a job that does without it.
    if (!(error instanceof InputError)) throw error;
    return error.reason;
  }
}

interface PlannedResult extends Unevenness, Serving {
  layout: Layout;
  files: Folder;
  /** How to get equal layers, if the result may have others. */
  unevenness?: string;
  isOnAnotherBase?: boolean;
}

export async function planExports(
  asked: readonly ExportName[],
  result: PlannedResult,
): Promise<{ exports: PlannedExport[]; warnings: string[] }> {
  const { layout, files, unevenness, isOnAnotherBase } = result;
  const exports: PlannedExport[] = [];
  const warnings: string[] = [];
  for (const format of EXPORT_NAMES) {
    const isHeld = EXPORTS[format].holds?.(result, layout);
    const uneven =
      unevenness && !isHeld && `This format's loaders need layers of equal size. ${unevenness}`;
    const reason = [await refusalOf(format, layout, files, result), uneven]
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
    const planned = await EXPORTS[format].plan(layout, files, result);
    warnings.push(...planned.warnings);
    if (EXPORTS[format].namesItsBase && isOnAnotherBase) warnings.push(ON_ANOTHER_BASE);
    const { bytes, kernels } = planned;
    exports.push({ format, isAllowed: true, bytes, ...(kernels && { kernels }) });
  }
  return { exports, warnings };
}
