/** The last step: evaluates the checkpoint as it was stored, and adds its exports, report and card. */
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { Checkpoint } from "../../../compression/checkpoint/checkpoint";
import { writeRepairedConfig } from "../../../compression/checkpoint/repair";
import { shipLoader, writeJson } from "../../../compression/checkpoint/save-checkpoint";
import { loadedBytes } from "../../../compression/checkpoint/storage";
import { performanceOf } from "../../../compression/evaluate/performance";
import { sizesChart } from "../../../compression/evaluate/sizes-chart";
import { adapterBytes } from "../../../compression/model/layered";
import { sum } from "../../../compression/numbers";
import type { Progress } from "../../../compression/progress";
import { buildReport } from "../../../compression/recipe/build-report";
import { CARD_FILE, modelCard } from "../../../compression/recipe/model-card";
import type { ExportReport, Report } from "../../../compression/recipe/report";
import type { StepContext } from "../../step-context";
import { modelFilesOf } from "../../workspace";
import { checkSaved, warningsOnDefaultLoad } from "./check";
import { compare, klToTuned } from "./compare";
import { exportResult } from "./export";
import { publishMemberProfile } from "./member-profile";
import { runTasks } from "./tasks";

/** Divides the step's progress between comparing, tasks and exports. */
function divide({ plan: { recipe }, progress }: StepContext): Progress[] {
  const weights = [1, recipe.tasks?.length ?? 0, recipe.exports.length / 2];
  const edge = (index: number): number => sum(weights.slice(0, index)) / sum(weights);
  return weights.map((_, index) => progress.part(edge(index), edge(index + 1)));
}

function ownBytesOf({ layout, bytes }: Checkpoint): number {
  if (layout.base) return bytes - (layout.base.layout.filing.bytes ?? 0);
  // The adapters that repair factors are part of the compression, and lie on no base.
  return layout.hasForms ? bytes : adapterBytes(layout) || bytes;
}

export interface JobResult {
  checkpointId: string;
  report: Report;
  /** How the result misses the recipe's floor, if it does. */
  breach?: string;
}

export async function evaluateResult(context: StepContext, submitted: Date): Promise<JobResult> {
  const { storage, plan, outputs, workspace, meter } = context;
  const parent = await storage.artifact(outputs[0].model);
  const result = await storage.artifact(outputs[outputs.length - 1].model);
  const checkpoint = await workspace.checkpoint(result);

  const original = await workspace.checkpoint(parent);
  context.progress.draw(sizesChart(original.layout, checkpoint.layout));
  const sides = [
    { digest: parent.digest, checkpoint: original },
    { digest: result.digest, checkpoint },
  ] as const;
  const [comparing, answering, exporting] = divide(context);
  const evaluation = await compare(context, ...sides, comparing);
  const tasks = await runTasks(context, sides, answering);
  const lossAfterTuning = await klToTuned(context, sides[1]);
  const onLoading = await warningsOnDefaultLoad(context, sides[1], evaluation.fingerprint);

  const size = {
    bytes: checkpoint.bytes,
    parameters: checkpoint.layout.parameters,
    ownBytes: ownBytesOf(checkpoint),
    residentBytes: loadedBytes(checkpoint.layout),
    parentResidentBytes: loadedBytes(original.layout),
  };
  function reportWith(exports: ExportReport[], onExports: string[]): Report {
    const costs = [...outputs.flatMap((output) => output.cost ?? []), meter.cost];
    const ofSteps = outputs.flatMap((output) => output.warnings);
    const warnings = [...ofSteps, ...onLoading, ...onExports, ...meter.warnings];
    return buildReport(plan, size, evaluation, {
      stages: outputs.flatMap((output) => output.stage ?? []),
      data: outputs[0].data ?? {},
      tasks,
      exports,
      performance: performanceOf(costs, (Date.now() - submitted.getTime()) / 1000),
      warnings: [...new Set(warnings)],
      klToTuned: lossAfterTuning,
    });
  }
  // Each export's card has the figures, and the final report lists the exports.
  const exported = await exportResult(context, result, checkpoint, exporting, reportWith([], []));
  const { exports } = exported;
  const report = reportWith(exports, exported.warnings);
  const breach = report.verdict?.failure;

  const folder = await workspace.newFolder();
  const needsLoader = await shipLoader(checkpoint.layout, folder);
  // A job that an earlier release prepared has not had its config repaired.
  await writeRepairedConfig(checkpoint, folder);
  await writeJson(join(folder, "report.json"), report);
  await writeJson(join(folder, "recipe.json"), plan.recipe);
  await writeFile(join(folder, CARD_FILE), modelCard(plan.recipe, report, needsLoader));
  const all = [
    ...(await modelFilesOf(storage, result)),
    ...(await workspace.store(folder)),
    ...exported.files,
  ];
  const files = [...new Map(all.map((file) => [file.path, file])).values()];
  const name = plan.recipe.name ?? "";
  const parents = [result.id, ...exports.map(({ artifact }) => artifact)];
  await checkSaved(context, { ...result, files });
  const checkpointId = await storage.publish("checkpoint", name, files, parents, breach);
  if (checkpoint.layout.base) await publishMemberProfile(context, checkpointId);
  return { checkpointId, report, breach };
}
