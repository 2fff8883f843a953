/** The first step: fetches the model and the data, and finds the faults that planning could not see. */
import { inField } from "../../../compression/errors";
import type { Progress } from "../../../compression/progress";
import { sourceOptions } from "../../../compression/recipe/recipe-sources";
import type { StepOutput } from "../../../compression/recipe/steps";
import type { Artifact } from "../../../platform/artifacts";
import type { StepContext } from "../../step-context";
import { countData } from "./count-data";
import { fetchSource } from "./fetch";
import { gatherData } from "./gather-data";
import { readyModel, readyModelFor, withTaughtEndings } from "./ready-model";

/** Gives the artifact of each source that a stage's options name, and the adapter among them. */
async function gatherStageSources(
  context: StepContext,
  progress: Progress,
): Promise<{ sources: Record<string, string>; adapter?: Artifact }> {
  const sources: Record<string, string> = {};
  let adapter: Artifact | undefined;
  for (const [index, stage] of context.plan.recipe.stages.entries()) {
    for (const { option, source, kind } of sourceOptions(stage)) {
      const artifact = await fetchSource(context, progress, source, {
        isAdapter: kind === "adapter",
      });
      if (kind === "adapter") adapter = artifact;
      sources[source] = artifact.id;
      if (kind !== "model") continue;
      const field = `stages[${index}].${option}`;
      sources[source] = (await inField(field, () => readyModel(context, artifact))).model.id;
    }
  }
  return { sources, adapter };
}

export async function prepare(context: StepContext): Promise<StepOutput> {
  const { progress, plan } = context;
  const given = await fetchSource(context, progress.part(0, 0.5), plan.recipe.model);

  const checking = progress.part(0.5, 0.6, "checking the tokenizer and the weights");
  const { sources, adapter } = await gatherStageSources(context, checking);
  const ready = await inField("model", () =>
    adapter ? readyModelFor(context, given, adapter) : readyModel(context, given),
  );
  await gatherData(context, ready.model, progress.part(0.6, 0.9));

  progress.part(0.9, 1, "tokenising");
  const { data, warnings } = await countData(context, ready.model);
  return {
    model: (await withTaughtEndings(context, ready)).id,
    data,
    datasets: context.data.fetched,
    sources,
    warnings: [...ready.warnings, ...warnings],
  };
}
