import { readFile, stat } from "node:fs/promises";
import { dirname } from "node:path";
import { hubAccess } from "../platform/hub-access";
import { say } from "../platform/say";
import { setting } from "../platform/settings";
import type { Client, Limits } from "../api";
import { InputError } from "../compression/errors";
import { MAX_RECIPE_BYTES, parseRecipe } from "../compression/recipe/parse";
import { planRecipe, type Plan } from "../compression/recipe/plan-recipe";
import { mapSources } from "../compression/recipe/recipe-sources";
import type { Recipe } from "../compression/recipe/schema";
import { TWO_WINDOWS_SECONDS } from "../compression/sources/hub-requests";
import { localFolder } from "../compression/sources/local";
import { openSource } from "../compression/sources/open";
import { parseSource } from "../compression/sources/source";
import { sourceFrom } from "./source-names";
import { checkSize, upload } from "./upload";

/** Reads and checks a recipe. Its paths, which are relative to it, become absolute. */
export async function readRecipeFile(path: string): Promise<Recipe> {
  const found = await stat(path).catch(() => undefined);
  if (!found || found.isDirectory()) throw new InputError(`There is no recipe file at ${path}.`);
  if (found.size > MAX_RECIPE_BYTES) {
    throw new InputError(`${path} is over a recipe's limit of ${MAX_RECIPE_BYTES / 1024} KiB.`);
  }
  return mapSources(await parseRecipe(await readFile(path)), (source) =>
    sourceFrom(dirname(path), source),
  );
}

async function checkSizes(recipe: Recipe, limits?: Limits): Promise<void> {
  await mapSources(recipe, async (source, kind) => {
    if (parseSource(source).scheme === "path") await checkSize(source, kind, limits);
    return source;
  });
}

/**
 * Plans a recipe here, so that a bad one is refused before anything is set up or uploaded. Gives
 * undefined if it names something that only the gateway may be able to read.
 */
export async function planLocally(recipe: Recipe): Promise<Plan | undefined> {
  await checkSizes(recipe);
  const schemes = new Set<string>();
  await mapSources(recipe, (source) => {
    schemes.add(parseSource(source).scheme);
    return source;
  });
  if (schemes.has("artifact") || (schemes.has("hf") && setting("ESPALIER_URL"))) return undefined;
  const patience = { outageSeconds: 3, rateLimitSeconds: TWO_WINDOWS_SECONDS, onWait: say };
  const openers = { path: localFolder, hub: { ...(await hubAccess()), patience } };
  return planRecipe(recipe, (source, kind) => openSource(source, kind, openers));
}

/** The recipe as the gateway takes it: with an artifact in place of each path. */
export async function uploadSources(
  client: Client,
  recipe: Recipe,
  signal?: AbortSignal,
): Promise<Recipe> {
  await checkSizes(recipe, await client.limits(signal));
  return mapSources(recipe, async (source, kind) => {
    if (parseSource(source).scheme !== "path") return source;
    return `artifact:${(await upload(client, source, kind, signal)).id}`;
  });
}
