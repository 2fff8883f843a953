/** Runs every method on one model and one text, as jobs, and draws KL against bytes for all the models so far. */
import { Command } from "commander";
import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { withGateway, type Connection } from "../services/cli/connection";
import { table } from "../services/cli/output";
import { planLocally, readRecipeFile } from "../services/cli/recipe-file";
import { InputError } from "../services/compression/errors";
import { writeJson } from "../services/compression/formats/save-checkpoint";
import { sum } from "../services/compression/numbers";
import { formatBytes } from "../services/compression/quantities";
import { checkRecipe } from "../services/compression/recipe/parse";
import { say } from "../services/platform/runtime/say";
import { PACKAGE_ROOT, parseSize } from "../services/platform/settings";
import { count, exitAfter } from "./arguments";
import { otherTools, type OtherTools } from "./methods/other-tools";
import { drawPicture } from "./methods/picture";
import { methodRows, type Effort, type Point, type Row } from "./methods/rows";
import { runJob } from "./run-job";
import { Workbench } from "./speed/workbench";

interface Settings extends Effort, OtherTools {
  name: string;
  model: string;
  calibration: string;
  length: number;
  sparsity: number;
  budgets: string[];
  minutes: number;
  examples: string[];
  rows?: string[];
  results: string;
  picture?: string;
}

async function rowsOf({
  steps,
  batch,
  sparsity,
  budgets,
  minutes,
  examples,
}: Settings): Promise<Row[]> {
  const rows = methodRows({ steps, batch }, sparsity);
  for (const name of examples) {
    const { stages } = await readRecipeFile(join(PACKAGE_ROOT, "examples", `${name}.yaml`));
    rows.push({ name: `example ${name}`, kind: "rounding", stages });
  }
  for (const budget of budgets)
    rows.push({
      name: `auto ${budget}`,
      kind: "auto",
      stages: [{ method: "auto", maxBytes: parseSize(budget) ?? 0, minutes }],
    });
  return rows;
}

async function pointsOf(
  connection: Connection,
  { name, kind, stages }: Row,
  settings: Settings,
): Promise<Point[]> {
  const { model, length } = settings;
  const data = {
    calibration: { source: settings.calibration, samples: settings.calibrationSamples, length },
    search: { samples: 8 },
    evaluation: { source: settings.evaluation, samples: settings.evaluationSamples, length },
  };
  const recipe = await checkRecipe({ name, model, data, stages, prompts: [] });
  try {
    await planLocally(recipe);
  } catch (error) {
    if (!(error instanceof InputError) || !error.field?.startsWith("stages")) throw error;
    say(`  ${name} is left out. ${error.reason}`);
    return [];
  }
  const { report } = await runJob(connection, recipe);
  const { details } = report.stages[report.stages.length - 1];
  if (details.recipe) say(`  ${name} chose ${JSON.stringify(details.recipe)}`);
  const isTimed = report.stages.every(({ cached }) => !cached);
  const seconds = isTimed ? sum(report.stages.map((stage) => stage.seconds)) : undefined;
  const rates = (details.rates ?? []) as { rate: number; bytes: number; kl: number }[];
  return [
    { name, kind, bytes: report.result.bytes, kl: report.result.kl, seconds },
    ...rates
      .slice(1)
      .map(({ rate, bytes, kl }) => ({ name: `${name} at ${rate}`, kind, bytes, kl })),
  ];
}

async function compare(settings: Settings): Promise<void> {
  const { results, name: model } = settings;
  const byModel = (
    existsSync(results) ? JSON.parse(await readFile(results, "utf8")) : {}
  ) as Record<string, Point[]>;
  async function record(points: readonly Point[]): Promise<void> {
    const others = (byModel[model] ?? []).filter(({ name }) =>
      points.every((point) => point.name !== name),
    );
    byModel[model] = [...others, ...points].sort((a, b) => b.bytes - a.bytes);
    await writeJson(results, byModel);
  }

  const rows = (await rowsOf(settings)).filter(({ name }) => settings.rows?.includes(name) ?? true);
  await withGateway({ workers: 1 }, async (connection) => {
    for (const row of rows) await record(await pointsOf(connection, row, settings));
  });
  if (settings.llamaQuantize ?? settings.peerPython) {
    const once = {
      dense: settings.model,
      text: settings.calibration,
      length: settings.length,
      searchSamples: 1,
      searches: 1,
      repeats: 1,
    };
    await Workbench.during(once, async (bench) => record(await otherTools(bench, settings)));
  }

  const shown = (byModel[model] ?? []).map(({ name, bytes, kl, seconds }) => [
    name,
    formatBytes(bytes),
    kl.toPrecision(3),
    seconds?.toFixed(0) ?? "",
  ]);
  console.log(table([["", "Weights", "KL", "Seconds"], ...shown]));
  const drawn = Object.entries(byModel).map(
    ([title, points]) => [title, points.filter(({ name }) => !name.startsWith("example"))] as const,
  );
  if (settings.picture) await drawPicture(Object.fromEntries(drawn), settings.picture);
}

const program = new Command("npm run bench:methods --")
  .requiredOption("--name <text>", "the model's, in the results and the picture")
  .requiredOption("--model <source>", "a folder, or hf:OWNER/NAME")
  .requiredOption("--calibration <file>", "plain text to calibrate, search and train on")
  .requiredOption("--evaluation <file>", "held-out plain text")
  .requiredOption("--results <file>", "JSON, to which this run's rows are added")
  .option("--picture <file>", "a PNG of all the models in the results")
  .option("--length <tokens>", "of a sample", count, 128)
  .option("--calibration-samples <n>", "how many", count, 64)
  .option("--evaluation-samples <n>", "how many", count, 32)
  .option("--steps <n>", "of each method that trains", count, 60)
  .option("--batch <n>", "samples in a step", count, 4)
  .option("--sparsity <share>", "of each method that removes, merges or factors", Number, 0.5)
  .option("--budgets <sizes...>", "add auto under each, such as 90MB", [])
  .option("--minutes <n>", "for auto", Number, 5)
  .option("--examples <names...>", "add the stages of these example recipes", [])
  .option("--rows <names...>", "run only these of Espalier's rows")
  .option("--llama-quantize <program>", "add llama.cpp's Q8_0 and Q4_0")
  .option(
    "--peer-python <program>",
    "add llmcompressor's GPTQ, from the environment of this Python",
  )
  .parse();

exitAfter(program, compare(program.opts<Settings>()));
