import { checkRecipe } from "../../compression/recipe/parse";
import { sourceFrom, withHubScheme } from "../source-names";
import { runRecipe, type RunOptions } from "./run";

interface CompressOptions extends RunOptions {
  size?: number;
  ratio?: number;
  minEsap?: number;
  minutes?: number;
  runtime?: string;
  tensorParallel?: number;
  data?: string;
  floor?: Record<string, number>;
}

const sourceOf = (given: string): string => sourceFrom(".", withHubScheme(given));

/** Runs a recipe of one `auto` stage. */
export async function compress(model: string, options: CompressOptions): Promise<void> {
  const { size: maxBytes, ratio, minEsap, minutes, runtime, tensorParallel, data, floor } = options;
  const recipe = await checkRecipe({
    model: sourceOf(model),
    data: data ? { calibration: sourceOf(data) } : {},
    stages: [{ method: "auto", maxBytes, ratio, minEsap, minutes, runtime }],
    floor,
    tensorParallel,
  });
  await runRecipe(recipe, options);
}
