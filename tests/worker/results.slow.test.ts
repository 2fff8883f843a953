/** Jobs through the whole platform, whose results are then loaded and measured as a user would. */
import { createHash } from "node:crypto";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { sum } from "../../services/compression/numbers";
import { heldOutText, readJson } from "../support/fixtures";
import { tinyModel } from "../support/models";
import { pulled, runJob, usePlatform } from "../support/platform";
import { EVALUATED, tinyRecipe } from "../support/recipes";
import { loadAsUser } from "../support/user";
import { expectClose } from "../support/values";

usePlatform();

// 3 layers cannot share this evenly, so these results have layers of different sizes.
const uneven = { method: "evo-esap", sparsity: 0.3 };
const even = { method: "evo-esap", sparsity: 0.25, search: "uniform" };
const tune = (options) => ({ method: "lr-qat", steps: 6, ...options });
const recover = (options) => ({ method: "finetune", steps: 2, rank: 2, ...options });

const CASES = [
  { model: "olmoe", stages: [uneven, tune({ bits: 3 })], dtype: "bfloat16" },
  { model: "olmoe", stages: [uneven], dtype: "bfloat16" },
  { model: "olmoe", stages: [even], dtype: "bfloat16", isStock: true },
  { model: "qwen3-moe", stages: [uneven], dtype: "float32" },
  { model: "qwen3-moe", stages: [even], dtype: "float32", isStock: true },
  {
    model: "qwen3-moe",
    stages: [{ ...even, units: "channels" }, uneven, tune({ bits: 2 })],
    dtype: "float32",
  },
  { model: "gpt2-old", stages: [uneven], dtype: "float32" },
  { model: "gpt2", stages: [even], dtype: "float32", isStock: true },
  { model: "gpt2-old", stages: [uneven, tune({ bits: 4, loss: "ce" })], dtype: "float32" },
  { model: "llama", stages: [uneven], dtype: "float16" },
  {
    model: "llama",
    stages: [
      { ...uneven, granularity: 23 },
      { method: "quantize", bits: 5 },
    ],
    dtype: "float16",
  },
  { model: "llama-bias", stages: [uneven], dtype: "float32" },
  {
    model: "gpt2",
    stages: [{ method: "quantize", rounding: "gptq", head: true }, recover({ length: 48 })],
    dtype: "float32",
  },
  {
    model: "llama",
    stages: [{ method: "quantize", format: "nvfp4", embeddings: true, head: true }],
    dtype: "float16",
  },
  {
    model: "gpt2",
    stages: [{ method: "quantize", maxBytes: 1e9, widths: [3, 4], generations: 0 }],
    dtype: "float32",
  },
  { model: "olmoe", stages: [{ method: "pe-qat", steps: 2 }], dtype: "bfloat16" },
  { model: "gpt2", stages: [tune({ steps: 0, activationBits: 8, kvBits: 4 })], dtype: "float32" },
  {
    model: "qwen3-moe",
    stages: [{ method: "reallm", steps: 2, rank: 2, vectorLength: 2 }],
    dtype: "float32",
  },
  { model: "qwen3-moe", stages: [], dtype: "float32", isStock: true },
];

const results = [];

beforeAll(async () => {
  const requests = [];
  for (const { model, stages } of CASES) {
    const job = await runJob(tinyRecipe(model, stages));
    const folder = await pulled(job.checkpoint);
    const maskId = stages.length === 1 && job.stages[0].artifacts.mask;
    const mask = maskId && readJson(await pulled(maskId), "mask.json");
    results.push({ job, folder, report: readJson(folder, "report.json") });
    requests.push({ folder, parent: tinyModel(model), text: heldOutText(), mask, ...EVALUATED });
  }

  (await loadAsUser(requests)).forEach((loaded, index) => (results[index].loaded = loaded));
}, 600_000);

const described = CASES.map((one, index) => {
  return { ...one, index, methods: one.stages.map(({ method }) => method) };
});

describe.each(described)(
  "$index: $model after $methods",
  ({ index, stages, methods, dtype, isStock = false }) => {
    test("loads with only torch and transformers, and gives the evaluated logits and figures", () => {
      const { loaded, report } = results[index];
      const { result, fingerprint } = report;
      expect(loaded).toMatchObject({ missing: [], ownDtype: `torch.${dtype}`, generated: 4 });
      expect(loaded.unexpected).toEqual([]);
      expect(loaded.parentClass).not.toMatch(/Espalier/);
      expect(loaded.resavedGap).toBeLessThan(1e-5);
      expect(fingerprint.tokens).toEqual(loaded.fingerprint.tokens);
      expectClose(fingerprint.topLogits, loaded.fingerprint.topLogits, 1e-4);
      expectClose(fingerprint.nextTokenLogits, loaded.fingerprint.nextTokenLogits, 1e-4);
      expectClose(
        [result.kl, result.esap, result.top1],
        [loaded.kl, loaded.esap, loaded.top1],
        1e-5,
      );
      const ratios = [
        result.perplexity / loaded.perplexity,
        report.parent.perplexity / loaded.parentPerplexity,
      ];
      expectClose(ratios, [1, 1], 1e-5);
    });

    test("ships code only if stock classes cannot express it, and then they refuse it", () => {
      const { loaded, folder } = results[index];
      expect(readdirSync(folder).some((name) => name.endsWith(".py"))).toBe(!isStock);
      expect(loaded.loadsAsStock).toBe(isStock);
    });

    test("is as small as its report says, on disk and in memory", () => {
      const { job, folder, report, loaded } = results[index];
      const weights = readdirSync(folder).filter((name) => name.endsWith(".safetensors"));
      expect(report).toEqual(job.report);
      expect(report.result.bytes).toBe(
        sum(weights.map((name) => statSync(join(folder, name)).size)),
      );
      expect(report.result.bytes < report.parent.bytes).toBe(stages.length > 0);
      expect(report.stages.map(({ method }) => method)).toEqual(methods);
      expect(readJson(folder, "recipe.json")).toEqual(job.recipe);
      expect(readFileSync(join(folder, "README.md"), "utf8")).toContain(
        report.result.kl.toFixed(4),
      );
      expect(report.result.ownBytes < report.result.bytes).toBe(methods.includes("finetune"));
      expect(Math.abs(report.result.residentBytes / loaded.residentBytes - 1)).toBeLessThan(0.01);
      const limit = methods.some((method) => method !== "evo-esap") ? 0.4 : 0.95;
      expect(loaded.residentShare < limit).toBe(stages.length > 0);
    });

    if (methods.join() === "evo-esap") {
      test("gives the logits of the original model under the stored mask", () => {
        expect(results[index].loaded.maskedGap).toBeLessThan(1e-4);
      });
    }
  },
);

/** The SHA-256 of each tensor in a safetensors file, less the empty one that stops the stock class. */
function tensorHashes(path) {
  const file = readFileSync(path);
  const start = 8 + Number(file.readBigUInt64LE());
  const tensors = Object.entries(JSON.parse(file.subarray(8, start).toString()));
  return tensors.flatMap(([name, { data_offsets: span }]) => {
    if (!span || span[0] === span[1]) return [];
    const bytes = file.subarray(start + span[0], start + span[1]);
    return [[name, createHash("sha256").update(bytes).digest("hex")]];
  });
}

test("a residual-blocks artifact holds every coded part of its checkpoint, as it was tuned", async () => {
  const { job, folder } = results[described.find(({ methods }) => methods[0] === "reallm").index];
  const artifact = await pulled(job.stages[0].artifacts["residual-blocks"]);
  const { format, blocks } = readJson(artifact, "residual-blocks.json");
  const weights = blocks.flatMap((block) => Object.keys(block.weights));
  const stored = blocks.flatMap(({ file }) => tensorHashes(join(artifact, file)));
  const coded = tensorHashes(join(folder, "model.safetensors")).filter(([name]) =>
    weights.some((weight) => name.startsWith(weight)),
  );
  expect(format).toBe(2);
  expect(coded.length).toBeGreaterThan(weights.length);
  expect(Object.fromEntries(stored)).toEqual(Object.fromEntries(coded));
});
