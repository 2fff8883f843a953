/**
 * Runs a job on a private embedded platform, and compares each step's peak memory and the result's
 * size with the plan's.
 */
import { Command } from "commander";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { parse as parseYaml } from "yaml";
import { descendantsOf } from "../scripts/cluster/processes";
import { peakMemory, resetPeakMemory } from "../scripts/peak-memory";
import { type Connection, withGateway } from "../services/cli/connection";
import { download } from "../services/cli/download";
import { table } from "../services/cli/output";
import { planLocally, readRecipeFile, uploadSources } from "../services/cli/recipe-file";
import { sum } from "../services/compression/numbers";
import { formatBytes, formatCount, formatDuration } from "../services/compression/quantities";
import { isOffloadedUnder, peakUnder, shortageUnder } from "../services/compression/recipe/budget";
import { checkRecipe } from "../services/compression/recipe/parse";
import type { Plan } from "../services/compression/recipe/plan-recipe";
import type { Recipe } from "../services/compression/recipe/schema";
import { stepsOf } from "../services/compression/recipe/steps";
import { runCommand } from "../services/platform/command";
import { sidecarPython } from "../services/platform/install/python";
import { PACKAGE_ROOT } from "../services/platform/package-root";
import { say } from "../services/platform/say";
import { count, exitAfter } from "./arguments";

interface Settings {
  recipe?: string;
  out?: string;
  home?: string;
  model?: string;
  layers?: number;
  text?: string;
  budget?: string;
  samples: number;
  length: number;
  stages: string;
  exports: string[];
}

/** The peak of each step: the worker's and the sidecar's added up, though they may not coincide. */
async function watch(
  { client, signal }: Connection,
  recipe: Recipe,
): Promise<{ id: string; peaks: number[] }> {
  const uploaded = await uploadSources(client, recipe);
  const [{ pid }] = await client.workers();
  const pids = [pid, ...descendantsOf(pid).map((child) => child.pid)];
  const { id } = await client.submit(uploaded);
  const peaks: number[] = [];
  for await (const event of client.events(id, signal)) {
    if (event.type !== "step" || event.state !== "finished") continue;
    peaks.push(sum(pids.map(peakMemory)));
    pids.forEach(resetPeakMemory);
    say(`  ${event.name}: ${formatBytes(peaks[peaks.length - 1])}`);
  }
  return { id, peaks };
}

async function measure(
  connection: Connection,
  recipe: Recipe,
  plan: Plan,
  out?: string,
): Promise<void> {
  const [{ memoryBytes: budget }] = await connection.client.workers();
  const shortage = shortageUnder(plan, budget);
  if (shortage) throw new Error(shortage);
  const { id, peaks } = await watch(connection, recipe);
  const { report, error, checkpoint } = await connection.client.job(id);
  if (!report) throw new Error(error?.message);
  if (out && checkpoint) await download(connection.client, checkpoint, resolve(out));
  const steps = plan.memory.cpu;
  const row = (name: string, planned: number, measured: number, shown = formatBytes): string[] => [
    name,
    shown(planned),
    shown(measured),
    (planned / measured).toFixed(3),
  ];
  const rows = stepsOf(plan).map(({ name }, at) => [
    ...row(
      isOffloadedUnder(steps[at], budget) ? `${name}, offloaded` : name,
      peakUnder([steps[at]], budget),
      peaks[at],
    ),
    formatDuration(report.performance?.steps[at].seconds ?? 0),
  ]);
  const totals = [
    row("Peak", peakUnder(steps, budget), Math.max(...peaks)),
    row("Bytes of the result", plan.result.bytes, report.result.bytes, formatCount),
    ...(report.exports ?? []).map(({ format, bytes }) =>
      row(
        `Bytes as ${format}`,
        plan.exports.find((one) => one.format === format)?.bytes ?? 0,
        bytes,
        formatCount,
      ),
    ),
  ];
  console.log(
    `The original model has ${formatBytes(report.parent.bytes)}, and the budget is ${formatBytes(budget)}. KL ${report.result.kl.toPrecision(3)}.`,
  );
  console.log(
    table([
      ["", "Planned", "Measured", "Ratio", "Time"],
      ...rows,
      ...totals.map((one) => [...one, ""]),
    ]),
  );
}

async function recipeFrom(settings: Settings, folder: string): Promise<Recipe> {
  const { layers, samples, length, exports, model: given, text } = settings;
  if (settings.recipe) return readRecipeFile(settings.recipe);
  if (!given || !text) throw new Error("Give --recipe, or --model and --text.");
  const model = layers ? join(folder, "model") : given;
  if (layers) {
    say(`Writing a random model of ${layers} layers...`);
    const script = join(PACKAGE_ROOT, "bench/memory/random_model.py");
    await runCommand(await sidecarPython(), [script, model, String(layers), given]);
  }
  const data = { calibration: { source: text, samples, length }, evaluation: { samples } };
  return checkRecipe({ model, data, stages: parseYaml(settings.stages) as unknown, exports });
}

async function run(settings: Settings): Promise<void> {
  const folder = await mkdtemp(join(tmpdir(), "espalier-memory-"));
  Object.assign(process.env, {
    ESPALIER_URL: "",
    ESPALIER_HOME: settings.home ?? folder,
    ESPALIER_MEMORY: settings.budget ?? "",
  });
  try {
    const recipe = await recipeFrom(settings, folder);
    const plan = (await planLocally(recipe)) as Plan;
    await withGateway({ workers: 1 }, (one) => measure(one, recipe, plan, settings.out));
  } finally {
    await rm(folder, { recursive: true });
  }
}

const program = new Command("npm run bench:memory --")
  .option(
    "--recipe <file>",
    "a recipe to run, in place of one made of --model, --text and --stages",
  )
  .option("--out <folder>", "a folder to pull the result into")
  .option(
    "--home <folder>",
    "a home that outlasts the run, so that finished stages are not run again",
  )
  .option("--model <source>", "a folder, or hf:OWNER/NAME")
  .option(
    "--layers <n>",
    "use a random model of OLMoE-1B-7B's shape, with the tokenizer in --model",
    count,
  )
  .option("--text <file>", "text to calibrate and evaluate on")
  .option(
    "--budget <size>",
    "the worker's memory budget, such as 5GB (default: the machine's memory)",
  )
  .option("--samples <n>", "number of samples for each data role", count, 4)
  .option("--length <tokens>", "sequence length", count, 128)
  .option(
    "--stages <yaml>",
    "the formats to export",
    "[{method: evo-esap, search: uniform}, {method: quantize, rounding: nearest}]",
  )
  .option("--exports <formats...>", "the formats to export", [])
  .parse();

exitAfter(program, run(program.opts<Settings>()));
