import { formatBytes, formatCount } from "../../compression/quantities";
import type { Size } from "../../compression/recipe/plan-recipe";
import { type PlanSummary, summaryOf } from "../../compression/recipe/plan-summary";
import { setting } from "../../platform/settings";
import { deviceMemory } from "../../platform/sizes";
import { withClient } from "../connection";
import { type OutputOptions, printable, printResult, table, warningLines } from "../output";
import { planLocally, readRecipeFile, uploadSources } from "../recipe-file";

function memoryLines({
  memoryBytes,
  leastMemoryBytes,
  device,
  diskBytes,
  isPaged,
  stages,
}: PlanSummary): string {
  const lines = [
    `Peak memory on a ${device.toUpperCase()}: about ${formatBytes(memoryBytes)}${isPaged ? ", a block at a time" : ""}.`,
  ];
  if (leastMemoryBytes < 0.9 * memoryBytes) {
    lines.push(
      `With less (ESPALIER_MEMORY), it works a block at a time, down to ${formatBytes(leastMemoryBytes)}.`,
    );
  }
  for (const { method, wholeModel } of stages) {
    if (wholeModel) lines.push(`${method} needs the whole model in memory. ${wholeModel}`);
  }
  lines.push(`Disk: about ${formatBytes(diskBytes)}.`);
  return lines.join("\n");
}

function exportLines({ exports }: PlanSummary): string {
  const lines = exports.map(({ format, reason, bytes }) => {
    const answer = bytes === undefined ? "allowed" : formatBytes(bytes);
    return `Export as ${format}: ${reason ? `not allowed. ${printable(reason)}` : `${answer}.`}`;
  });
  return lines.join("\n");
}

function kernelTable({ exports }: PlanSummary): string | undefined {
  const rows = exports.flatMap(({ kernels = [] }) => kernels);
  if (rows.length === 0) return undefined;
  return table([
    ["vLLM's kernel for", "Weights", ...Object.keys(rows[0].byGpu)],
    ...rows.map(({ scheme, weights, byGpu }) => [scheme, String(weights), ...Object.values(byGpu)]),
  ]);
}

export async function plan(
  path: string,
  { tensorParallel, ...options }: OutputOptions & { tensorParallel?: number },
): Promise<void> {
  const recipe = { ...(await readRecipeFile(path)), ...(tensorParallel && { tensorParallel }) };
  const local = await planLocally(recipe);
  const ranks = setting("ESPALIER_RANKS");
  const summary = local
    ? summaryOf(
        local,
        setting("ESPALIER_MEMORY") ??
          (setting("ESPALIER_URL") ? undefined : deviceMemory(0, ranks)),
        ranks,
      )
    : await withClient(async (client) => client.plan(await uploadSources(client, recipe)));

  const row = (name: string, { bytes, parameters }: Size): string[] => [
    name,
    formatBytes(bytes),
    formatCount(parameters),
  ];
  const sizes = table([
    ["", "Weights", "Parameters"],
    row("Original", summary.parent),
    ...summary.stages.map((stage) => row(`After ${stage.method}`, stage)),
  ]);
  const { ownBytes } = summary.result;
  const sections = [
    sizes,
    ownBytes &&
      `Of the result, at most ${formatBytes(ownBytes)} are its own. The rest is its base, which is stored once.`,
    memoryLines(summary),
    exportLines(summary),
    kernelTable(summary),
    ...warningLines(summary.warnings),
  ];
  printResult(options, summary, sections.filter(Boolean).join("\n\n"));
}
