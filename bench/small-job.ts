import { Command } from "commander";
import { resolve } from "node:path";
import { checkRecipe } from "../services/compression/recipe/parse";
import type { Recipe } from "../services/compression/recipe/schema";
import { Bench } from "./speed/bench";

const LENGTH = 32;

export interface Inputs {
  model?: string;
  text?: string;
}

export function commandWithInputs(name: string): Command {
  return new Command(name)
    .option("--model <folder>", "a small model (default: an OLMoE with random weights)")
    .option("--text <file>", "text to work on (default: Moby-Dick)");
}

/** Lends a recipe that searches and trains for about a second. Its sources are local paths. */
export function withSmallJob(
  { model, text }: Inputs,
  work: (recipe: Recipe, signal: AbortSignal) => Promise<void>,
): Promise<void> {
  return Bench.forComparison({ model: "", calibration: text, length: LENGTH }, async (bench) => {
    const samples = { source: bench.text, samples: 4, length: LENGTH };
    const recipe = await checkRecipe({
      name: "small",
      model: model ? resolve(model) : (await bench.randomMoe({ layers: 2, experts: 8 })).path,
      data: { calibration: samples, search: samples, training: samples, evaluation: samples },
      stages: [
        { method: "evo-esap" },
        { method: "lr-qat", steps: 6, batch: 2, ranges: "minmax", start: "nearest" },
      ],
    });
    await work(recipe, bench.signal);
  });
}
