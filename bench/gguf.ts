/** Espalier's GGUF files against llama-quantize's of the same size. It goes on from what `--folder` holds. */
import { Command } from "commander";
import { mkdir, rename, rm, stat } from "node:fs/promises";
import { basename, join, parse } from "node:path";
import { type Connection, withGateway } from "../services/cli/connection";
import { download } from "../services/cli/download";
import { table } from "../services/cli/output";
import { writeJson } from "../services/compression/checkpoint/save-checkpoint";
import { GGUF_FILE } from "../services/compression/exports/names";
import { checkRecipe } from "../services/compression/recipe/parse";
import { say } from "../services/platform/say";
import { count, exitAfter } from "./arguments";
import { LlamaCpp, madeOnce } from "./gguf/llama-cpp";
import { drawPicture } from "./methods/picture";
import type { Point } from "./methods/rows";
import { readResults } from "./results-file";
import { runJob } from "./run-job";

interface Settings {
  name: string;
  model: string;
  calibration: string;
  evaluation: string[];
  programs: string;
  folder: string;
  types: string[];
  minutes: number;
  chunks: number;
  picture?: string;
}

/** Each list has llama-quantize's figure, and then Espalier's. */
interface Compared {
  bytes: number[];
  /** By evaluation text. */
  kl: Record<string, number[]>;
  tokensPerSecond: number[];
  /** How long Espalier's job took. */
  seconds: number;
}

/** By model, and then by llama-quantize's type. */

async function exportOf(connection: Connection, recipe: object, target: string): Promise<void> {
  const { report } = await runJob(connection, await checkRecipe({ ...recipe, exports: ["gguf"] }));
  for (const { summary } of report.stages) say(`  ${summary}`);
  const pulled = `${target}.pulled`;
  const [{ artifact }] = report.exports ?? [];
  await download(connection.client, artifact, pulled, connection.signal);
  await rename(join(pulled, GGUF_FILE), target);
  await rm(pulled, { recursive: true });
}

async function compareAt(
  type: string,
  connection: Connection,
  settings: Settings,
): Promise<Compared> {
  const { name, model, calibration, minutes } = settings;
  const llamaCpp = new LlamaCpp(settings.programs, connection.signal);
  const made = (file: string, make: (path: string) => Promise<unknown>): Promise<string> =>
    madeOnce(join(settings.folder, `${name} ${file}`), make);

  const unchanged = {
    name,
    model,
    data: { evaluation: { source: calibration, samples: 1 } },
    stages: [],
    prompts: [],
  };
  const original = await made("original.gguf", (path) => exportOf(connection, unchanged, path));
  const importance = await made("imatrix.gguf", (path) =>
    llamaCpp.importanceMatrix(original, calibration, path),
  );
  const rival = await made(`${type}.gguf`, (path) =>
    llamaCpp.quantize(original, importance, type, path),
  );

  const maxBytes = (await stat(rival)).size;
  const stages = [{ method: "auto", maxBytes, minutes, runtime: "llama.cpp" }];
  const [own, started] = [
    join(settings.folder, `${name} espalier ${type}.gguf`),
    performance.now(),
  ];
  await exportOf(connection, { name, model, data: { calibration }, stages }, own);
  const seconds = (performance.now() - started) / 1000;

  const kl: Compared["kl"] = {};
  for (const text of settings.evaluation) {
    const logits = await made(`${basename(text)}.logits`, (path) =>
      llamaCpp.saveLogits(original, text, settings.chunks, path),
    );
    kl[parse(text).name] = [
      await llamaCpp.meanKl(rival, logits),
      await llamaCpp.meanKl(own, logits),
    ];
  }
  const tokensPerSecond = await llamaCpp.generationSpeeds([rival, own]);
  return { bytes: [maxBytes, (await stat(own)).size], kl, tokensPerSecond, seconds };
}

function rowsOf(byType: Record<string, Compared>): string[][] {
  const both = ([rival, own]: number[], digits: number): string =>
    `${rival.toPrecision(digits)} → ${own.toPrecision(digits)} (${(own / rival).toFixed(2)})`;
  const texts = Object.keys(Object.values(byType)[0].kl);
  return [
    ["Size of", "MB", ...texts.map((text) => `KL on ${text}`), "Tokens/s", "Minutes"],
    ...Object.entries(byType).map(([type, { bytes, kl, tokensPerSecond, seconds }]) => [
      type,
      both(
        bytes.map((one) => one / 1e6),
        4,
      ),
      ...texts.map((text) => both(kl[text], 3)),
      both(tokensPerSecond, 3),
      (seconds / 60).toFixed(1),
    ]),
  ];
}

/** The picture shows the KL on the first evaluation text. */
function pointsOf(byType: Record<string, Compared>): Point[] {
  return Object.entries(byType).flatMap(([type, { bytes, kl }]): Point[] => {
    const [[rival, own]] = Object.values(kl);
    return [
      { name: type, kind: "llama-quantize --imatrix", bytes: bytes[0], kl: rival },
      { name: `${(own / rival).toFixed(2)}×`, kind: "Espalier", bytes: bytes[1], kl: own },
    ];
  });
}

async function compare(settings: Settings): Promise<void> {
  const { folder, name, picture } = settings;
  await mkdir(folder, { recursive: true });
  const path = join(folder, "results.json");
  const results = await readResults<Record<string, Compared>>(path);
  const byType = (results[name] ??= {});
  for (const type of settings.types.filter((one) => !(one in byType))) {
    say(`Comparing at the size of ${type}...`);
    byType[type] = await withGateway({ workers: 1 }, (connection) =>
      compareAt(type, connection, settings),
    );
    await writeJson(path, results);
  }
  console.log(`llama-quantize → Espalier (the ratio)\n\n${table(rowsOf(byType))}`);
  const points = Object.entries(results).map(([model, own]) => [model, pointsOf(own)] as const);
  if (picture) await drawPicture(Object.fromEntries(points), picture);
}

const program = new Command("npm run bench:gguf --")
  .requiredOption("--name <text>", "the model's, in the results and the picture")
  .requiredOption("--model <source>", "a folder, or hf:OWNER/NAME")
  .requiredOption("--calibration <file>", "plain text, which both tools are given")
  .requiredOption("--evaluation <files...>", "held-out plain texts")
  .requiredOption("--programs <folder>", "where llama-quantize and llama.cpp's other programs are")
  .requiredOption("--folder <folder>", "for the GGUF files and results.json")
  .option("--types <types...>", "llama-quantize's, whose sizes are the budgets", [
    "Q2_K",
    "Q3_K_M",
    "IQ4_XS",
    "Q4_K_M",
  ])
  .option("--minutes <n>", "Espalier's time for each file", Number, 10)
  .option("--chunks <n>", "chunks of 512 tokens of each evaluation text", count, 16)
  .option("--picture <file>", "a PNG of all the models in the results")
  .parse();

exitAfter(program, compare(program.opts<Settings>()));
