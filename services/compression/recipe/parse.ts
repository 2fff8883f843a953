import { DATA_ROLES } from "../data/roles";
import { inField, InputError } from "../errors";
import { checkTask } from "../evaluate/evaluation-schema";
import { decodeBuffer } from "../sources/decode";
import { isObject } from "../sources/folder";
import { checkDataSpec } from "../stage/data-options";
import { parseDocument } from "./document";
import { METHODS } from "./methods";
import { type Recipe, RecipeSchema, stageSchema } from "./schema";
import { validate } from "./validate";

export const MAX_RECIPE_BYTES = 256 * 1024;

const STAGE_SCHEMAS = new Map(METHODS.map((method) => [method.name, stageSchema(method)]));

/** A list stands for a mix, and a source in it for one of weight 1. */
function writeOutMix(data: Record<string, unknown>, role: string): void {
  if (Array.isArray(data[role])) data[role] = { mix: data[role] };
  const spec = data[role];
  if (!isObject(spec) || !Array.isArray(spec.mix)) return;
  spec.mix = spec.mix.map((one: unknown) => (typeof one === "string" ? { source: one } : one));
}

/** Checks a recipe's form, and fills in the defaults that do not depend on the model. */
export async function checkRecipe(document: unknown): Promise<Recipe> {
  if (!isObject(document)) {
    throw new InputError('A recipe is an object with the fields "model", "data" and "stages".');
  }
  const recipe = structuredClone(document) as Recipe;
  for (const role of isObject(recipe.data) ? DATA_ROLES : []) writeOutMix(recipe.data, role);
  validate(RecipeSchema, recipe);

  for (const role of DATA_ROLES) {
    const spec: unknown = recipe.data[role];
    if (typeof spec === "string") recipe.data[role] = { source: spec };
    else if (spec) await inField(`data.${role}`, () => checkDataSpec(spec));
  }
  for (const [index, stage] of recipe.stages.entries()) {
    const schema = STAGE_SCHEMAS.get(stage.method);
    if (schema) await inField(`stages[${index}]`, () => validate(schema, stage));
  }
  for (const [index, task] of (recipe.tasks ?? []).entries()) {
    await inField(`tasks[${index}]`, () => checkTask(task));
  }
  const accuracyLimit = (["minAccuracy", "maxAccuracyDrop"] as const).find(
    (name) => recipe.floor?.[name] !== undefined,
  );
  if (accuracyLimit && !recipe.tasks?.length) {
    throw new InputError(
      "Accuracy is measured on tasks. Add some, or leave this out.",
      `floor.${accuracyLimit}`,
    );
  }
  recipe.exports = [...new Set(recipe.exports)];
  return recipe;
}

/** Reads a recipe in JSON or YAML. */
export async function parseRecipe(bytes: Uint8Array): Promise<Recipe> {
  if (bytes.length > MAX_RECIPE_BYTES) {
    throw new InputError(`The recipe is over the limit of ${MAX_RECIPE_BYTES / 1024} KiB.`);
  }
  return checkRecipe(parseDocument(await decodeBuffer(bytes, "The recipe")));
}
