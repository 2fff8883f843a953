/** The vllm export in vLLM itself. `npm run test:vllm` adds every model type in every scheme. */
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { EXPORTS } from "../../../services/compression/exports";
import { refusalOf } from "../../../services/compression/exports/plan-exports";
import { TESTED_TYPES } from "../../../services/compression/exports/vllm/models";
import { mambasOf, moeLayersOf } from "../../../services/compression/families/architecture";
import { mean, sum } from "../../../services/compression/numbers";
import { readJson } from "../../support/fixtures";
import { openTiny } from "../../support/models";
import { setUpFirst } from "../../support/need";
import { runStage } from "../../support/sidecar";
import { evaluatedLogProbabilities, exported, servedInVllm } from "../../support/vllm";

const round = (options = {}) => ({ method: "quantize", ...options });
const TRAINING = { steps: 2, batch: 2 };

/** Removes too few units for every layer to lose one. */
function unevenPruning({ layout }) {
  const layers = moeLayersOf(layout.architecture);
  if (layers.length === 0) return { method: "evo-esap", sparsity: 1 / 6 };
  const [{ experts }] = layers;
  const sparsity = (experts.groups ?? 1) / (layers.length * layout.lengthOf(experts));
  return { method: "evo-esap", sparsity };
}

function mixedWidths({ layout }) {
  const overrides = [
    { pattern: "layers.1", bits: 8, symmetric: true },
    ...(mambasOf(layout.architecture).length > 0 ? [{ pattern: "in_proj", symmetric: true }] : []),
    { pattern: "layers.2", skip: true },
  ];
  return round({ bits: 3, symmetric: false, overrides });
}

const SCHEMES = {
  unquantized: [],
  int4: [round({ rounding: "gptq" })],
  "mixed widths": [mixedWidths],
  embeddings: [round({ embeddings: true, head: true })],
  "int8 W8A8": [{ method: "smoothquant" }, round({ activations: "int8" })],
  "fp8 W8A8": [round({ activations: "fp8" })],
  "nvfp4 weights": [round({ format: "nvfp4" })],
  "nvfp4 W4A4": [round({ activations: "nvfp4" })],
  "uneven layers": [unevenPruning],
};

const USUAL = [
  {
    type: "olmoe",
    name: "the main job",
    stages: [unevenPruning, { method: "lr-qat", ...TRAINING }],
  },
  { type: "llama", name: "uneven widths", stages: [unevenPruning, ...SCHEMES.embeddings] },
  {
    type: "qwen3_moe",
    name: "a top-k for each layer",
    stages: [{ method: "expert-skipping", schedule: [2, 1, 2] }, ...SCHEMES["mixed widths"]],
  },
  { type: "granitemoe", name: "fp8 W8A8", stages: SCHEMES["fp8 W8A8"] },
  { type: "qwen2", name: "nvfp4 W4A4", stages: SCHEMES["nvfp4 W4A4"] },
  { type: "qwen3", name: "an FP8 KV cache", stages: [round({ format: "fp8", kvCache: "fp8" })] },
  {
    type: "llama",
    name: "pe-qat's static W8A8",
    stages: [{ method: "pe-qat", bits: 8, thresholds: "tensor", ...TRAINING }],
  },
  {
    type: "mixtral",
    name: "lr-qat's W8A8",
    stages: [{ method: "smoothquant" }, { method: "lr-qat", activations: "int8", ...TRAINING }],
  },
];

const SWEEP = Object.entries(TESTED_TYPES).flatMap(([type, { quantized, embeddings, uneven }]) => {
  const isTaken = { unquantized: true, "uneven layers": uneven, embeddings };
  return Object.entries(SCHEMES)
    .filter(([name]) => isTaken[name] ?? quantized)
    .map(([name, stages]) => ({ type, name, stages }));
});

/** These run on vLLM's own kernels for CPUs, which need AVX-512 and BF16. */
const UNREPLACED = [
  { type: "llama", name: "int4", stages: SCHEMES.int4 },
  { type: "llama", name: "int8 W8A8", stages: SCHEMES["int8 W8A8"] },
  { type: "qwen3", name: "an FP8 KV cache", stages: [round({ kvCache: "fp8" })] },
].map((one) => ({ ...one, name: `${one.name}, on its own kernels`, hasOwnKernels: true }));
const hasKernels =
  existsSync("/proc/cpuinfo") && readFileSync("/proc/cpuinfo", "utf8").includes("avx512_bf16");

const only = new RegExp(process.env.VLLM_CASES ?? "");
const CASES = [
  ...USUAL,
  ...(process.env.ALL_FAMILIES ? [...SWEEP, ...(hasKernels ? UNREPLACED : [])] : []),
]
  .filter(({ type, name }) => only.test(`${type}: ${name}`))
  .map((one) => ({ ...one }));

async function resultOf(type, stages) {
  let checkpoint = await openTiny(`vllm/${type}`);
  for (const stage of stages)
    checkpoint = (await runStage(checkpoint, stage.method ? stage : stage(checkpoint))).output;
  return checkpoint;
}

const meanMiss = (served, evaluated) =>
  mean(evaluated.map((value, at) => Math.abs(value - served[at])));

/** A rounding error can tip an activation into its next code, which then tips others. */
function toleranceFor({ hasOwnKernels, checkpoint }) {
  const formats = [...checkpoint.layout.activationHooks.values()].map(({ format }) => format);
  if (hasOwnKernels) return 0.12;
  if (formats.some((format) => ["fp8", "nvfp4"].includes(format))) return 0.04;
  return formats.length > 0 ? 0.01 : 2e-4;
}

const others = {};

setUpFirst(async () => {
  const requests = [];
  for (const one of CASES) {
    one.checkpoint = await resultOf(one.type, one.stages);
    one.folder = await exported(one.checkpoint, "vllm");
    one.evaluated = await evaluatedLogProbabilities(one.checkpoint);
    const isCached = one.stages.some(({ kvCache }) => kvCache);
    const options = one.hasOwnKernels
      ? { hasOwnKernels: true, dtype: "bfloat16" }
      : isCached && { kv_cache_dtype_skip_layers: ["0", "1", "2"] };
    const request = { folder: one.folder, ...options };
    requests.push({ request, keep: (answer) => (one.served = answer) });
  }

  const uneven = await exported(await resultOf("llama", [unevenPruning]), "vllm");
  requests.push({
    request: { folder: uneven, hasPlugin: false },
    keep: (answer) => (others.withoutPlugin = answer),
  });

  const base = await openTiny("vllm/llama");
  const tuning = { method: "finetune", mode: "lora", loss: "ce", rank: 4, rate: 0.01, ...TRAINING };
  const tuned = (await runStage(base, tuning)).output;
  const adapter = await exported(tuned, "peft");
  const packed = (await runStage(base, { method: "lora-quant", adapter, bits: 3 })).output;
  others.base = await evaluatedLogProbabilities(base);
  for (const [name, result] of Object.entries({ finetune: tuned, "lora-quant": packed })) {
    const evaluated = await evaluatedLogProbabilities(result);
    requests.push({
      request: { folder: base.path, adapter: await exported(result, "peft"), dtype: "float16" },
      keep: (served) => (others[name] = { served, evaluated }),
    });
  }

  const answers = await servedInVllm(requests.map(({ request }) => request));
  requests.forEach(({ keep }, at) => keep(answers[at]));
});

describe.each(CASES)("$type: $name", (one) => {
  test("has the evaluated log-probabilities in vLLM", () => {
    const { served, evaluated } = one;
    expect(served.error).toBeUndefined();
    expect(meanMiss(served.logProbabilities, evaluated)).toBeLessThan(toleranceFor(one));
  });

  test("is allowed, has its planned size, and needs the plugin only for uneven layers", async () => {
    const { checkpoint, folder, stages } = one;
    const { layout, folder: files } = checkpoint;
    expect(await refusalOf("vllm", layout, files)).toBeUndefined();
    const weights = readdirSync(folder).filter((name) => name.endsWith(".safetensors"));
    expect(EXPORTS.vllm.plan(layout, files).bytes).toBe(
      sum(weights.map((name) => statSync(join(folder, name)).size)),
    );
    const isUneven = stages.some((stage) => stage === unevenPruning || stage.schedule);
    const [architecture] = readJson(folder, "config.json").architectures;
    expect(architecture.startsWith("Espalier")).toBe(isUneven);
    expect(EXPORTS.vllm.loading(layout).needsPlugin ?? false).toBe(isUneven);
  });
});

test("vLLM without the plugin refuses uneven layers", () => {
  expect(others.withoutPlugin.error).toMatch(/EspalierLlamaForCausalLM.*not supported/s);
});

test.each(["finetune", "lora-quant"])("%s's peft export is served as a LoRA", (name) => {
  const { served, evaluated } = others[name];
  expect(served.error).toBeUndefined();
  expect(meanMiss(served.logProbabilities, evaluated)).toBeLessThan(
    meanMiss(others.base, evaluated) / 10,
  );
});
