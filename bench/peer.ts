/** Compares Espalier with llm-compressor or auto-round, on the same model, text, scheme and threads. */
import { Option } from "commander";
import { table } from "../services/cli/output";
import { writeJson } from "../services/compression/checkpoint/save-checkpoint";
import { evaluate } from "../services/compression/evaluate/evaluate";
import { Progress } from "../services/compression/progress";
import type { StageSpec } from "../services/compression/stage/method";
import { say } from "../services/platform/say";
import { count, exitAfter } from "./arguments";
import { comparisonCommand, type ModelAndText } from "./comparison";
import { readResults } from "./results-file";
import { Bench, tokensOf } from "./speed/bench";
import { shown } from "./speed/figures";
import { withPlain } from "./speed/plain-process";

const METHODS = ["gptq", "awq", "auto-round", "int8", "fp8"] as const;

interface Settings extends ModelAndText {
  peerPython: string;
  method: (typeof METHODS)[number];
  iterations: number;
  steps: number;
  asymmetric?: boolean;
  bits: number;
  groupSize: number;
  results?: string;
  rows?: string[];
}

interface Outcome {
  kl: number;
  seconds: number;
}

/** Espalier's stages, by row name. */
function pipelinesFor(settings: Settings): Record<string, StageSpec[]> {
  const { method, bits, groupSize, steps } = settings;
  const grid = { bits, groupSize, symmetric: !settings.asymmetric };
  const rtn = { method: "quantize", rounding: "nearest", ...grid };
  const gptq = { ...rtn, rounding: "gptq" };
  const withActivations = { method: "quantize", rounding: "gptq", activations: method };
  return {
    gptq: { GPTQ: [gptq] },
    awq: {
      RTN: [rtn],
      AWQ: [{ method: "awq" }, rtn],
      "AWQ without clipping": [{ method: "awq", clip: false }, rtn],
    },
    "auto-round": {
      GPTQ: [gptq],
      "GPTQ with Fisher factors": [{ ...gptq, hessian: "fisher" }],
      "lr-qat": [{ method: "lr-qat", ...grid, hessian: "fisher", steps, lowMemory: false }],
    },
    int8: { "SmoothQuant and GPTQ": [{ method: "smoothquant" }, withActivations] },
    fp8: { GPTQ: [withActivations] },
  }[method];
}

/** This batch size is llm-compressor's quickest, and gives its products as many rows as Espalier's. */
const RIVAL_BATCH = 16;

/** Rows are comparable, and share a table, when all of these are equal. */
function conditionsOf(settings: Settings): string {
  const { model, method, bits, groupSize, asymmetric, length } = settings;
  const grid = `${bits} bits, ${asymmetric ? "asymmetric" : "symmetric"}, groups of ${groupSize}`;
  const weights = method === "awq" ? `awq, ${grid}` : grid;
  const scheme = method === "int8" || method === "fp8" ? method : weights;
  const calibration = `${settings.calibrationSamples} x ${length} of ${settings.calibration}`;
  const evaluation = `${settings.evaluationSamples} x ${length} of ${settings.evaluation}`;
  return [model, scheme, calibration, evaluation].join("; ");
}

function rowOf(name: string, { kl, seconds }: Outcome): string[] {
  return [name, kl.toPrecision(4), shown(seconds)];
}

async function compare(bench: Bench, settings: Settings): Promise<void> {
  const { method, bits, groupSize } = settings;
  const symmetric = !settings.asymmetric;
  const parent = await bench.dense();
  const [calibration, heldOut] = await bench.withSidecar(async (session) => [
    await bench.samples(session, parent, settings.calibrationSamples),
    await bench.samples(session, parent, settings.evaluationSamples, settings.evaluation),
  ]);

  /** The seconds include loading and saving. */
  function ours(stages: readonly StageSpec[]): Promise<Outcome> {
    return bench.withSidecar(async (session) => {
      const started = performance.now();
      let result = parent;
      for (const [at, stage] of stages.entries())
        result = await bench.compressed(session, result, stage, calibration, stages.at(at + 1));
      const seconds = (performance.now() - started) / 1000;
      const { kl } = await evaluate(session, parent, result, heldOut, new Progress());
      return { kl, seconds };
    });
  }

  const { results: path, rows: wanted } = settings;
  const results = path ? await readResults<Record<string, Outcome>>(path) : {};
  const outcomes = (results[conditionsOf(settings)] ??= {});
  async function measure(name: string, run: () => Promise<Outcome>): Promise<void> {
    if (name in outcomes || wanted?.every((start) => !name.startsWith(start))) return;
    outcomes[name] = await run();
    say(`  ${rowOf(name, outcomes[name]).join("  ")}`);
    if (path) await writeJson(path, results);
  }

  const weights = {
    num_bits: bits,
    type: "int",
    symmetric,
    strategy: "group",
    group_size: groupSize,
  };
  const given = [parent.path, tokensOf(calibration), tokensOf(heldOut), weights];
  const [rival, asked] =
    method === "auto-round"
      ? ["AutoRound", [...given, settings.iterations]]
      : ["LlmCompressor", [method, ...given, RIVAL_BATCH]];
  await withPlain(
    rival,
    bench.signal,
    async (peer) => measure(await peer.call("name"), () => peer.call("quantize", ...asked)),
    undefined,
    settings.peerPython,
  );
  for (const [name, stages] of Object.entries(pipelinesFor(settings)))
    await measure(name, () => ours(stages));
  console.log(await bench.describe());
  const rows = Object.entries(outcomes).map(([name, outcome]) => rowOf(name, outcome));
  console.log(table([["", "KL", "Seconds"], ...rows]));
}

const program = comparisonCommand("npm run bench:peer --")
  .requiredOption("--peer-python <program>", "the Python of an environment that has the rival")
  .addOption(new Option("--method <name>", "what to compare").choices(METHODS).default("gptq"))
  .option("--asymmetric", "give each group a zero point")
  .option("--bits <n>", "bit width", count, 3)
  .option("--group-size <n>", "inputs that share a scale", count, 32)
  .option("--iterations <n>", "auto-round's, for each block", count, 200)
  .option("--steps <n>", "lr-qat's, beside auto-round", count, 100)
  .option("--results <file>", "JSON with the rows so far, which are not measured again")
  .option("--rows <names...>", "measure only the rows whose names start with one of these")
  .parse();

const settings = program.opts<Settings>();
exitAfter(
  program,
  Bench.forComparison(settings, (bench) => compare(bench, settings)),
);
