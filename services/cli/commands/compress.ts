import { existsSync } from "node:fs";
import { basename, resolve } from "node:path";
import { checkRecipe } from "../../compression/recipe/parse";
import { parseSource } from "../../compression/sources/source";
import { runRecipe, type RunOptions } from "./run";

interface CompressOptions extends RunOptions {
  size?: number;
  ratio?: number;
  minEsap?: number;
  minutes?: number;
  runtime?: string;
  data?: string;
}

/** A name like `OWNER/NAME` that is no path here is taken for the hub's. */
function sourceOf(given: string): string {
  if (parseSource(given).scheme !== "path") return given;
  return /^\w[\w.-]*\/\w[\w.-]*$/.test(given) && !existsSync(given.split("/")[0])
    ? `hf:${given}`
    : resolve(given);
}

/** Runs a recipe of one `auto` stage. */
export async function compress(model: string, options: CompressOptions): Promise<void> {
  const { size: maxBytes, ratio, minEsap, minutes, runtime, data } = options;
  const source = sourceOf(model);
  const recipe = await checkRecipe({
    name: `${basename(source)
      .replace(/\p{Cc}/gu, " ")
      .slice(0, 150)}, made to fit`,
    model: source,
    data: data ? { calibration: sourceOf(data) } : {},
    stages: [{ method: "auto", maxBytes, ratio, minEsap, minutes, runtime }],
  });
  await runRecipe(recipe, options);
}
