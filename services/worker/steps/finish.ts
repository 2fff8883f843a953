/** The last step: evaluates the checkpoint as it was stored, and adds its report, recipe and card. */
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { evaluate } from "../../compression/evaluate/evaluate";
import { performanceOf } from "../../compression/evaluate/performance";
import { buildReport, REPORT_FORMAT, type Report } from "../../compression/evaluate/report";
import { modelCard } from "../../compression/evaluate/summary";
import { shipLoader, writeJson } from "../../compression/formats/save-checkpoint";
import type { StepContext } from "../step-context";
import { modelFilesOf } from "../workspace";

export async function finish(
  context: StepContext,
  submitted: Date,
): Promise<{ checkpointId: string; report: Report }> {
  const { storage, plan, outputs, workspace, data, meter } = context;
  const parent = await storage.artifact(outputs[0].model);
  const result = await storage.artifact(outputs[outputs.length - 1].model);
  const checkpoint = await workspace.checkpoint(result);

  const key = {
    work: "evaluate",
    format: REPORT_FORMAT,
    models: [parent.digest, result.digest],
    data: await data.cacheKey("evaluation"),
  };
  const { value: evaluation } = await storage.remember(key, () =>
    context.inSession(async (session) => {
      const progress = context.progress.part(0, 0.95, "comparing with the parent");
      const { samples } = await data.load("evaluation", session, checkpoint);
      return evaluate(session, await workspace.checkpoint(parent), checkpoint, samples, progress);
    }),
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
  return { checkpointId: await storage.publish("checkpoint", files, [result.id]), report };
}
