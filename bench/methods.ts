/** Runs every method on one model and one text, as jobs, and draws KL against bytes for all the models so far. */
import { type Connection, withGateway } from "../services/cli/connection";
import { table } from "../services/cli/output";
import { planLocally } from "../services/cli/recipe-file";
import { writeJson } from "../services/compression/checkpoint/save-checkpoint";
import { InputError } from "../services/compression/errors";
import { sum } from "../services/compression/numbers";
import { formatBytes } from "../services/compression/quantities";
import type { Report } from "../services/compression/recipe/report";
import type { Recipe } from "../services/compression/recipe/schema";
import { say } from "../services/platform/say";
import { count, exitAfter, sizes } from "./arguments";
import { comparisonCommand, cutRates, recipeFor } from "./comparison";
import { againstExamples, exampleRows } from "./methods/examples";
import { otherTools, type OtherTools } from "./methods/other-tools";
import { drawPicture } from "./methods/picture";
import { type Effort, methodRows, type Point, type Row } from "./methods/rows";
import { readResults } from "./results-file";
import { runJob } from "./run-job";
import { Bench } from "./speed/bench";

const SEARCH_SAMPLES = 8;

interface Settings extends Effort, OtherTools {
  name: string;
  sparsity: number;
  budgets: number[];
  minutes: number;
  examples?: boolean;
  exampleSteps?: number;
  rows?: string[];
  results: string;
  picture?: string;
}

/** The byte budgets for `auto`, by row name. */
function budgetsOf({ budgets }: Settings): Map<string, number> {
  return new Map(budgets.map((bytes) => [`auto ${formatBytes(bytes)}`, bytes]));
}

async function rowsOf(settings: Settings): Promise<Row[]> {
  const { steps, batch, minutes } = settings;
  const autoRows = [...budgetsOf(settings)].map(([name, maxBytes]): Row => ({
    name,
    kind: "auto",
    stages: [{ method: "auto", maxBytes, minutes }],
  }));
  const all = [
    ...methodRows({ steps, batch }, settings.sparsity),
    ...(settings.examples ? await exampleRows(settings.exampleSteps) : []),
    ...autoRows,
  ];
  const isChosen = ({ name }: Row): boolean =>
    settings.rows?.some((start) => name.startsWith(start)) ?? true;
  return all.filter(isChosen);
}

/** Says why, if the model's plan refuses it or it takes more than `maxBytes`. */
async function reasonToSkip(recipe: Recipe, maxBytes: number): Promise<string | undefined> {
  try {
    const bytes = (await planLocally(recipe))?.result.bytes ?? 0;
    return bytes > maxBytes ? `It takes ${formatBytes(bytes)}, which no budget allows.` : undefined;
  } catch (error) {
    if (error instanceof InputError && error.field?.startsWith("stages")) return error.reason;
    throw error;
  }
}

/** By the checkpoint that a stage made, for the later rows that take it from the cache. */
const timedStages = new Map<string, number>();

function secondsOf({ stages }: Report): number | undefined {
  for (const { cached, artifacts, seconds } of stages)
    if (!cached) timedStages.set(artifacts.checkpoint, seconds);
  const total = sum(stages.map(({ artifacts }) => timedStages.get(artifacts.checkpoint) ?? NaN));
  return Number.isNaN(total) ? undefined : total;
}

async function pointsOf(
  connection: Connection,
  { name, kind, stages }: Row,
  settings: Settings,
): Promise<Point[]> {
  const recipe = await recipeFor({ ...settings, searchSamples: SEARCH_SAMPLES }, name, stages);
  const maxBytes = kind === "example" ? Math.max(...settings.budgets) : Infinity;
  const reason = await reasonToSkip(recipe, maxBytes);
  if (reason) {
    say(`  ${name} is left out. ${reason}`);
    return [];
  }
  const { report } = await runJob(connection, recipe);
  const chosen = report.stages.at(-1)?.details.recipe;
  if (chosen) say(`  ${name} chose ${JSON.stringify(chosen)}`);
  return [
    { name, kind, bytes: report.result.bytes, kl: report.result.kl, seconds: secondsOf(report) },
    ...cutRates(report).map(({ rate, bytes, kl }) => ({
      name: `${name} at ${rate}`,
      kind,
      bytes,
      kl,
    })),
  ];
}

async function compare(settings: Settings): Promise<void> {
  const { results, name: model } = settings;
  const byModel = await readResults<Point[]>(results);
  async function record(points: readonly Point[]): Promise<void> {
    const others = (byModel[model] ?? []).filter(({ name }) =>
      points.every((point) => point.name !== name),
    );
    byModel[model] = [...others, ...points].sort((a, b) => b.bytes - a.bytes);
    await writeJson(results, byModel);
  }

  const rows = await rowsOf(settings);
  await withGateway({ workers: 1 }, async (connection) => {
    for (const row of rows) await record(await pointsOf(connection, row, settings));
  });
  if (settings.llamaQuantize ?? settings.peerPython)
    await Bench.forComparison(settings, async (bench) => record(await otherTools(bench, settings)));

  const shown = (byModel[model] ?? []).map(({ name, bytes, kl, seconds }) => [
    name,
    formatBytes(bytes),
    kl.toPrecision(3),
    seconds?.toFixed(0) ?? "",
  ]);
  console.log(table([["", "Weights", "KL", "Seconds"], ...shown]));
  if (settings.examples)
    console.log(table(againstExamples(byModel[model] ?? [], budgetsOf(settings))));
  if (settings.picture) await drawPicture(byModel, settings.picture);
}

const program = comparisonCommand("npm run bench:methods --")
  .requiredOption("--name <text>", "the model's, in the results and the picture")
  .requiredOption("--results <file>", "JSON, to which this run's rows are added")
  .option("--picture <file>", "a PNG of all the models in the results")
  .option("--steps <n>", "training steps of each method that trains", count, 60)
  .option("--batch <n>", "batch size", count, 4)
  .option(
    "--sparsity <share>",
    "sparsity of each method that prunes, merges or factors",
    Number,
    0.5,
  )
  .option("--budgets <sizes...>", "add auto under each, such as 90MB", sizes, [])
  .option("--minutes <n>", "time limit for auto", Number, 5)
  .option("--examples", "add the stages of each example recipe that fits a budget")
  .option("--example-steps <n>", "the most training steps for any example recipe", count)
  .option("--rows <names...>", "run only those of Espalier's rows whose names begin so")
  .option("--llama-quantize <program>", "add llama.cpp's Q8_0 and Q4_0")
  .option(
    "--peer-python <program>",
    "add llmcompressor's GPTQ, from the environment of this Python",
  )
  .parse();

exitAfter(program, compare(program.opts<Settings>()));
