/** What a job does when all of a role's data is also evaluated, so that none can be left out. */
import type { DataRole } from "../data/roles";
import { InputError } from "../errors";
import { hasSource } from "./plan-samples";
import type { Recipe } from "./schema";

/**
 * Gives a warning if the job may go on. It may not where a floor would be passed on seen text, or
 * where the model would be trained on the text that the recipe names for judging it.
 */
export function judgeFullOverlap(
  role: DataRole,
  { data, floor, tasks = [] }: Pick<Recipe, "data" | "floor" | "tasks">,
): string {
  const isNamed = hasSource(data.evaluation) || tasks.length > 0;
  const judged = tasks.length > 0 ? "evaluation or task" : "evaluation";
  const fault = `The ${judged} data is also the ${role} data`;
  const remedy = isNamed
    ? "Evaluate on other text, or leave data.evaluation out to hold a part of it back."
    : "Its source only repeats itself, so give more varied text.";
  if (Object.keys(floor ?? {}).length > 0 || (role === "training" && isNamed)) {
    throw new InputError(`${fault}, so the figures would mean nothing. ${remedy}`, `data.${role}`);
  }
  return `${fault}, so the figures flatter the result. ${remedy}`;
}
