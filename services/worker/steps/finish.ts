/** The last step: evaluates the checkpoint as it was stored, and adds its report, recipe and card. */
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { performanceOf } from "../../compression/evaluate/performance";
import { buildReport, type Report } from "../../compression/evaluate/report";
import { sizesChart } from "../../compression/evaluate/sizes-chart";
import { modelCard } from "../../compression/evaluate/summary";
import { shipLoader, writeJson } from "../../compression/formats/save-checkpoint";
import type { StepContext } from "../step-context";
import { modelFilesOf } from "../workspace";
import { compare } from "./compare";

export async function finish(
  context: StepContext,
  submitted: Date,
): Promise<{ checkpointId: string; report: Report }> {
  const { storage, plan, outputs, workspace, meter } = context;
  const parent = await storage.artifact(outputs[0].model);
  const result = await storage.artifact(outputs[outputs.length - 1].model);
  const checkpoint = await workspace.checkpoint(result);

  const original = await workspace.checkpoint(parent);
  context.progress.draw(sizesChart(original.layout, checkpoint.layout));
  const evaluation = await compare(
    context,
    { digest: parent.digest, checkpoint: original },
    { digest: result.digest, checkpoint },
  );

  const size = { bytes: checkpoint.bytes, parameters: checkpoint.layout.parameters };
  const costs = [...outputs.flatMap((output) => output.cost ?? []), meter.cost];
  const warnings = [...outputs.flatMap((output) => output.warnings), ...meter.warnings];
  const report = buildReport(plan, size, evaluation, {
    stages: outputs.flatMap((output) => output.stage ?? []),
    data: outputs[0].data ?? {},
    performance: performanceOf(costs, (Date.now() - submitted.getTime()) / 1000),
    warnings: [...new Set(warnings)],
  });

  const folder = await workspace.newFolder();
  const needsLoader = await shipLoader(checkpoint.layout, folder);
  await writeJson(join(folder, "report.json"), report);
  await writeJson(join(folder, "recipe.json"), plan.recipe);
  await writeFile(join(folder, "README.md"), modelCard(plan.recipe, report, needsLoader));
  const files = [...(await modelFilesOf(storage, result)), ...(await workspace.store(folder))];
  const name = plan.recipe.name ?? "";
  return { checkpointId: await storage.publish("checkpoint", name, files, [result.id]), report };
}
