import { formatBytes, formatCount } from "../../compression/quantities";
import { summaryOf, type Size } from "../../compression/recipe/plan-recipe";
import { withClient } from "../connection";
import { printResult, table, warningLines, type OutputOptions } from "../output";
import { planLocally, readRecipeFile, uploadSources } from "../recipe-file";

export async function plan(path: string, options: OutputOptions): Promise<void> {
  const recipe = await readRecipeFile(path);
  const local = await planLocally(recipe);
  const summary = local
    ? summaryOf(local)
    : await withClient(async (client) => client.plan(await uploadSources(client, recipe)));

  const row = (name: string, { bytes, parameters }: Size): string[] => [
    name,
    formatBytes(bytes),
    formatCount(parameters),
  ];
  const sizes = table([
    ["", "Weights", "Parameters"],
    row("Parent", summary.parent),
    ...summary.stages.map((stage) => row(`After ${stage.method}`, stage)),
  ]);
  const memory = `Peak memory on a CPU: about ${formatBytes(summary.memoryBytes)}.`;
  printResult(options, summary, [sizes, memory, ...warningLines(summary.warnings)].join("\n\n"));
}
