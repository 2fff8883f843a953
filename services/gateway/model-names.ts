/** Finds a model by any name that a user has for it. */
import { InputError } from "../compression/errors";
import type { Artifact } from "../platform/artifacts";
import type { Project } from "../platform/platform";
import type { RunTask } from "./planning/planner";
import { findByAnyName } from "./stacks";

/** A copy is known by its weights, so it is still found after a commit that changed only the card. */
async function copyOfHubModel(project: Project, source: string, run: RunTask): Promise<Artifact> {
  const weights = await run("hubWeights", { source, hub: await project.hubTokens.access() });
  const copies = await project.artifacts.modelsWith(weights.map(({ sha256 = "" }) => sha256));
  const repository = source.replace(/^hf:|@.*/g, "");
  const copy = copies.find(({ name }) => name === repository) ?? copies.at(0);
  if (copy) return copy;
  throw new InputError(
    `No job of this project has fetched ${source}. Run one with it as the model: it needs no stages.`,
  );
}

/** Takes `hf:OWNER/NAME[@REVISION]`, besides the ids of artifacts, jobs and stacks' members. */
export function findModel(
  project: Project,
  name: string,
  run: RunTask,
): Promise<Artifact | undefined> {
  return name.startsWith("hf:") ? copyOfHubModel(project, name, run) : findByAnyName(project, name);
}
