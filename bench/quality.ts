/** Sets each method beside its simple alternative at the same size, as jobs on the real stack. */
import { Command, Option } from "commander";
import { resolve } from "node:path";
import { withGateway, type Connection } from "../services/cli/connection";
import { download } from "../services/cli/download";
import { table } from "../services/cli/output";
import type { Report } from "../services/compression/evaluate/report";
import { formatBytes } from "../services/compression/quantities";
import { sum } from "../services/compression/numbers";
import { checkRecipe } from "../services/compression/recipe/parse";
import type { StageSpec } from "../services/compression/recipe/schema";
import { exitAfter } from "./arguments";
import { runJob } from "./run-job";

interface Settings {
  model: string;
  calibration: string;
  evaluation: string;
  length: number;
  calibrationSamples: number;
  searchSamples?: number;
  evaluationSamples: number;
  sparsity: number;
  criterion?: string;
  bits: number;
  steps: number;
  batch: number;
  rank: number;
  blockSteps: number;
  maxBytes?: number;
  rows?: string[];
  seed: number;
  paper?: boolean;
  out?: string;
}

/** Stages by the name of their row. The first row is the baseline. */
type Comparison = Record<string, StageSpec[]>;

function comparisons(settings: Settings): Record<string, Comparison> {
  const { sparsity, criterion, bits, steps, batch, rank } = settings;
  const prune = (search: string) => ({ method: "evo-esap", sparsity, criterion, search });
  const round = (symmetric: boolean) => ({ method: "quantize", bits, symmetric });
  const trained = (method: string, options: object = {}) => ({
    method,
    bits,
    steps,
    batch,
    ...options,
  });
  const tune = (length: number) => trained("lr-qat", { steps: length });
  const gptq = { ...round(true), rounding: "gptq" };
  const reallm = (options: object) => trained("reallm", { rank, ...options });
  return {
    pruning: {
      uniform: [prune("uniform")],
      "fast-search": [prune("fast")],
      ...(settings.paper && { "paper-search": [prune("paper")] }),
    },
    quantization: {
      "min-max": [round(true)],
      "min-max-asymmetric": [round(false)],
      "searched-ranges": [tune(0)],
      gptq: [gptq],
      "gptq+finetune": [gptq, { method: "finetune", mode: "full", steps, batch }],
      "gptq+lora": [gptq, { method: "finetune", rank, steps, batch }],
      "lr-qat": [tune(steps)],
      "lr-qat-from-nearest": [{ ...tune(steps), start: "nearest" }],
      "lr-qat-by-block": [{ ...tune(steps), scope: "block" }],
    },
    formats: {
      "min-max": [round(true)],
      gptq: [gptq],
      nvfp4: [{ method: "quantize", format: "nvfp4" }],
      "nvfp4-gptq": [{ method: "quantize", format: "nvfp4", rounding: "gptq" }],
      fp8: [{ method: "quantize", format: "fp8" }],
      ...(settings.maxBytes && { "searched-widths": [{ ...gptq, maxBytes: settings.maxBytes }] }),
    },
    activations: {
      "pe-qat-untrained": [trained("pe-qat", { steps: 0 })],
      "pe-qat": [trained("pe-qat")],
      "lr-qat-8-8": [trained("lr-qat", { activationBits: 8 })],
      "lr-qat-8-4": [trained("lr-qat", { activationBits: 8, kvBits: 4 })],
      "lr-qat-4-4": [trained("lr-qat", { activationBits: 4 })],
    },
    residuals: {
      "min-max": [round(true)],
      "reallm-untuned": [reallm({ steps: 0 })],
      "reallm-by-block": [reallm({ steps: 0, blockSteps: settings.blockSteps })],
      reallm: [reallm({ blockSteps: settings.blockSteps })],
      "lr-qat": [tune(steps)],
      "lr-qat-one-bit-more": [{ ...tune(steps), bits: bits + 1 }],
    },
    both: {
      "uniform+min-max": [prune("uniform"), round(true)],
      "uniform+min-max-asymmetric": [prune("uniform"), round(false)],
      "fast-search+min-max": [prune("fast"), round(true)],
      "fast-search+lr-qat": [prune("fast"), { ...tune(steps), start: "nearest" }],
    },
  };
}

async function runRow(
  connection: Connection,
  settings: Settings,
  name: string,
  stages: StageSpec[],
): Promise<Report> {
  const { model, length, seed, out } = settings;
  const data = {
    calibration: { source: settings.calibration, samples: settings.calibrationSamples, length },
    search: { samples: settings.searchSamples },
    evaluation: { source: settings.evaluation, samples: settings.evaluationSamples, length },
  };
  const recipe = await checkRecipe({ name, model, data, seed, stages });
  const { checkpoint, report } = await runJob(connection, recipe);
  if (out) await download(connection.client, checkpoint, resolve(out, name));
  return report;
}

function rowOf(name: string, { result, stages }: Report, baseline: Report): string[] {
  const isTimed = stages.every(({ cached }) => !cached);
  return [
    name,
    formatBytes(result.bytes),
    result.kl.toPrecision(4),
    (result.kl / baseline.result.kl).toFixed(2),
    result.esap.toFixed(4),
    result.perplexity.toFixed(2),
    isTimed ? sum(stages.map(({ seconds }) => seconds)).toFixed(0) : "cached",
  ];
}

async function compare(suite: string, settings: Settings): Promise<void> {
  const rows = [["", "Weights", "KL", "Of baseline", "ESAP", "Perplexity", "Seconds"]];
  await withGateway({ workers: 1 }, async (connection) => {
    let baseline: Report | undefined;
    for (const [name, stages] of Object.entries(comparisons(settings)[suite])) {
      if (settings.rows && !settings.rows.includes(name)) continue;
      const report = await runRow(connection, settings, name, stages);
      baseline ??= report;
      rows.push(rowOf(name, report, baseline));
    }
    rows.push(["parent", "", "", "", "", baseline?.parent.perplexity.toFixed(2) ?? "", ""]);
  });
  console.log(table(rows));
}

const program = new Command("npm run bench:quality --")
  .addOption(
    new Option("--compare <what>", "which methods to compare")
      .choices(["pruning", "quantization", "formats", "activations", "residuals", "both"])
      .default("both"),
  )
  .requiredOption("--model <source>", "a folder, or hf:OWNER/NAME")
  .requiredOption("--calibration <file>", "the text to calibrate, search and train on")
  .requiredOption("--evaluation <file>", "held-out text")
  .option("--length <tokens>", "of a sample", Number, 128)
  .option("--calibration-samples <n>", "how many", Number, 64)
  .option("--search-samples <n>", "how many (default: a recipe's)", Number)
  .option("--evaluation-samples <n>", "how many", Number, 32)
  .option("--sparsity <share>", "the share of units to remove", Number, 0.25)
  .option("--criterion <name>", "the order of removal, in every row (default: a recipe's)")
  .option("--bits <n>", "for each weight", Number, 4)
  .option("--steps <n>", "of tuning", Number, 150)
  .option("--batch <n>", "samples in a step", Number, 8)
  .option("--block-steps <n>", "of reallm's tuning, for each block", Number, 40)
  .option("--rank <n>", "of reallm's low-rank part, and of LoRA", Number, 4)
  .option("--max-bytes <n>", "add a row whose widths are searched under this budget", Number)
  .option("--rows <names...>", "run only these rows")
  .option("--seed <n>", "the recipes' seed", Number, 42)
  .option("--paper", "run the paper's search too")
  .option("--out <dir>", "keep each row's checkpoint in a folder under this one")
  .parse();

const { compare: suite, ...settings } = program.opts<Settings & { compare: string }>();
exitAfter(program, compare(suite, settings));
