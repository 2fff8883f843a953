/** Each export in its real reader, against the logits that a job would have evaluated. */
import { mkdirSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { tokenizerOf } from "../../../services/compression/data/tokenizer";
import { EXPORTS } from "../../../services/compression/exports";
import { FAMILIES } from "../../../services/compression/families";
import { axisOf, mlpsOf } from "../../../services/compression/families/architecture";
import { median, sum } from "../../../services/compression/numbers";
import { Progress } from "../../../services/compression/progress";
import { checkRecipe } from "../../../services/compression/recipe/parse";
import { planRecipe } from "../../../services/compression/recipe/plan-recipe";
import { localFolder } from "../../../services/compression/sources/local";
import { calibrationText, newFolder } from "../../support/fixtures";
import { copyOfModel, openTiny, tinyModel } from "../../support/models";
import { need } from "../../support/need";
import { fromRoot } from "../../support/paths";
import { inSession, judge, runStage } from "../../support/sidecar";
import { asNewProcess, withReaders } from "../../support/user";
import { expectClose } from "../../support/values";

const even = (sparsity = 0.25) => ({ method: "evo-esap", sparsity, search: "uniform" });
const round = (options = {}) => ({ method: "quantize", ...options });
const tune = { method: "lr-qat", steps: 2, batch: 2, ranges: "minmax" };
const [DENSE, PACKED, GGUF] = ["transformers", "compressed-tensors", "gguf"];
const TEXT = "Call me Ishmael. It's 1851, and the whale’s   away!\n\nCafé 鯨";

const CASES = [
  { model: "family/gpt2", stages: [even(), tune], formats: [DENSE, GGUF], type: "Q4_0" },
  { model: "family/gpt2", stages: [], formats: [DENSE, GGUF], type: "F32" },
  { model: "family/gpt2", stages: [round({ groupSize: 16 })], formats: [DENSE, GGUF], type: "F32" },
  { model: "family/llama", stages: [], formats: [DENSE, GGUF], type: "F16" },
  {
    model: "family/llama",
    stages: [even(), round({ symmetric: false })],
    formats: [DENSE, PACKED, GGUF],
    type: "Q5_0",
  },
  {
    model: "llama-characters",
    stages: [round({ bits: 8, groupSize: 0 })],
    formats: [DENSE, PACKED, GGUF],
    type: "Q8_0",
  },
  {
    model: "family/llama",
    stages: [round({ bits: 3, symmetric: false })],
    formats: [DENSE, PACKED, GGUF],
    type: "Q4_0",
  },
  { model: "family/olmoe", stages: [even(), tune], formats: [DENSE, PACKED, GGUF], type: "Q4_0" },
  {
    model: "family/olmoe",
    stages: [{ method: "expert-skipping", meanK: 1 }, round()],
    formats: [DENSE, PACKED, GGUF],
    type: "Q4_0",
  },
  {
    model: "family/olmoe",
    stages: [{ method: "ddp", sparsity: 0.5, budget: "layer", steps: 0 }],
    formats: [DENSE, GGUF],
    type: "BF16",
  },
  { model: "family/olmoe", stages: [even(0.625)], formats: [DENSE, GGUF], type: "BF16" },
  {
    model: "qwen-words",
    stages: [even(), round({ groupSize: 0 })],
    formats: [DENSE, PACKED, GGUF],
    type: "Q4_0",
  },
  {
    model: "qwen-words",
    stages: [even(0.625), round()],
    formats: [DENSE, PACKED, GGUF],
    type: "Q4_0",
  },
  {
    model: "llama",
    stages: [round({ bits: 5, groupSize: 8, symmetric: false })],
    formats: [PACKED],
  },
  { model: "family/llama", stages: [round({ format: "fp8" })], formats: [DENSE, PACKED] },
  {
    model: "family/mistral",
    stages: [round({ format: "nvfp4" })],
    formats: [PACKED],
    isInBfloat16: true,
  },
  {
    model: "family/olmoe",
    stages: [
      round({
        overrides: [
          { pattern: "self_attn", bits: 8 },
          { pattern: "layers.1.self_attn", format: "fp8" },
          { pattern: "o_proj", skip: true },
        ],
      }),
    ],
    formats: [PACKED],
  },
  {
    model: "family/gpt2",
    stages: [round({ head: true, rounding: "gptq" })],
    formats: [DENSE, GGUF],
    type: "Q4_0",
  },
  { model: "family/mamba2", stages: [round()], formats: [DENSE] },
  { model: "family/gpt_oss", stages: [even(), round()], formats: [DENSE] },
  ...[
    "mistral",
    "qwen2",
    "qwen3",
    "mixtral",
    "qwen2_moe",
    "deepseek_v2",
    "deepseek_v3",
    "nemotron_h",
  ].map((type) => ({
    model: `family/${type}`,
    stages: [round()],
    formats: [DENSE, PACKED],
  })),
  { model: "vllm/ernie4_5_moe", stages: [round()], formats: [DENSE, PACKED] },
].map((one, index) => ({ ...one, index }));

/** transformers does not convert the router of a packed Mixtral, whose name it changes. */
const isOnlyInOwnType = (model, format) => model === "family/mixtral" && format === PACKED;

async function plan(model, stages, exports = []) {
  const recipe = await checkRecipe({
    model,
    data: { calibration: calibrationText() },
    stages,
    exports,
  });
  return planRecipe(recipe, localFolder);
}

const results = [];
let unevenSupport;

beforeAll(async () => {
  const [inPython, inLlamaCpp] = [[], []];
  for (const { model, stages, formats, isInBfloat16 } of CASES) {
    let checkpoint = await openTiny(model);
    for (const stage of stages) checkpoint = (await runStage(checkpoint, stage)).output;
    const { fingerprint } = await judge(checkpoint, checkpoint);
    const { tokens } = fingerprint;
    const result = { checkpoint, fingerprint, folder: newFolder(), loaded: {} };
    results.push(result);
    for (const format of formats) {
      const folder = join(result.folder, format);
      mkdirSync(folder);
      await inSession((session) =>
        EXPORTS[format].write(session, checkpoint, folder, new Progress()),
      );
      const path = join(folder, "model.gguf");
      const request =
        format === GGUF
          ? { path, dense: join(result.folder, DENSE) }
          : {
              folder,
              tokens,
              dtype: isInBfloat16 || isOnlyInOwnType(model, format) ? "auto" : "float32",
            };
      inPython.push({ request, keep: (answer) => (result.loaded[format] = answer) });
      if (format === GGUF)
        inLlamaCpp.push({
          request: { path, tokens, text: TEXT },
          keep: (answer) => (result.ran = answer),
        });
    }
  }

  unevenSupport = [];
  for (const { modelType } of FAMILIES) {
    const { path: folder, layout } = await openTiny(`family/${modelType}`);
    const { mlp } = layout.architecture.blocks[1];
    if (!mlpsOf(layout.architecture).length) continue;
    inPython.push({
      request: { folder, key: Object.values(axisOf(mlp).configKeys)[0][0] },
      keep: (answer) => unevenSupport.push(answer),
    });
  }

  const llamaCpp = [
    process.execPath,
    fromRoot("tests/support/load-gguf.mjs"),
    await need("llamaCpp"),
  ];
  const readers = [
    [(requests) => withReaders("load_exports.py", requests), inPython],
    [(requests) => asNewProcess(llamaCpp, requests), inLlamaCpp],
  ];
  await Promise.all(
    readers.map(async ([ask, asked]) => {
      const answers = await ask(asked.map(({ request }) => request));
      asked.forEach(({ keep }, index) => keep(answers[index]));
    }),
  );
}, 600_000);

describe.each(CASES)("$index: $model", ({ index, model, stages, formats, type, isInBfloat16 }) => {
  test.each(formats.filter((format) => format !== GGUF))(
    "loads as %s, with the evaluated logits",
    (format) => {
      const { loaded, fingerprint, folder, checkpoint } = results[index];
      expect(loaded[format].error).toBeUndefined();
      expect(loaded[format]).toMatchObject({ missing: [], unexpected: [] });
      // transformers decodes packed experts in the 16 bits of their scales.
      const isRounded =
        format === PACKED && checkpoint.layout.linears().some((one) => one.isExpertTensor);
      const tolerance = isInBfloat16 ? 0.1 : isRounded ? 2e-3 : 1e-4;
      expectClose(loaded[format].topLogits, fingerprint.topLogits, tolerance);
      expectClose(loaded[format].nextTokenLogits, fingerprint.nextTokenLogits, tolerance);

      expectClose(loaded[format].topLogitsInOwnType, fingerprint.topLogits, 0.1);

      const names = readdirSync(join(folder, format));
      expect(names.filter((name) => name.endsWith(".py"))).toEqual([]);
      for (const name of [
        "LICENSE",
        "tokenizer.json",
        "chat_template.jinja",
        "generation_config.json",
      ]) {
        expect(
          readFileSync(join(folder, format, name)).equals(
            readFileSync(join(checkpoint.path, name)),
          ),
        ).toBe(true);
      }
    },
  );

  test("has the sizes that were planned", async () => {
    const { exports } = await plan(tinyModel(model), stages, formats);
    for (const format of formats) {
      const folder = join(results[index].folder, format);
      const weights = readdirSync(folder).filter((name) => /\.(gguf|safetensors)$/.test(name));
      expect(exports.find((one) => one.format === format).bytes).toBe(
        sum(weights.map((name) => statSync(join(folder, name)).size)),
      );
    }
  });

  if (!formats.includes(GGUF)) return;

  test(`holds the very weights in ${type}, and llama.cpp gives the evaluated logits`, () => {
    const { loaded, ran, fingerprint } = results[index];
    expect(loaded.gguf).toEqual({ types: [type], isExact: true });
    const misses = ran.gaps.map((gap, at) =>
      Math.abs(gap - (fingerprint.topLogits[at] - fingerprint.nextTokenLogits[at])),
    );
    expect(misses).toHaveLength(8);
    // llama.cpp quantizes activations to the weights' type, or to 8 bits. That can also tip a router.
    expect(median(misses)).toBeLessThan(type.startsWith("F") ? 0.003 : 0.03);
    expect(Math.max(...misses)).toBeLessThan(type.startsWith("F") ? 0.01 : 0.25);
  });

  test("brings its tokenizer, stop tokens and chat template to llama.cpp", async () => {
    const { ran, checkpoint } = results[index];
    const { tokens } = await inSession((session) =>
      tokenizerOf(session, checkpoint.path)([TEXT], true),
    );
    expect(ran.tokenized).toEqual(tokens[0]);
    expect(ran.stops).toEqual([0, 7]);
    expect(ran.template).toBe(readFileSync(join(checkpoint.path, "chat_template.jinja"), "utf8"));
    expect(ran.cutter).toBe(
      model === "llama-characters" ? undefined : model === "qwen-words" ? "qwen2" : "gpt-2",
    );
  });
});

test("the pinned transformers builds uneven layers for no family, so no export can hold them", () => {
  expect(unevenSupport).toEqual(Array(FAMILIES.length - 1).fill(false));
});

describe("a plan", () => {
  const searched = { method: "evo-esap" };

  test("says which exports a recipe allows, and how to get the others", async () => {
    const allowed = async (stages) =>
      (await plan(tinyModel("family/olmoe"), stages)).exports
        .slice(0, 4)
        .map(({ isAllowed }) => isAllowed);
    expect(await allowed([even(), round()])).toEqual([true, true, true, false]);
    expect(await allowed([even()])).toEqual([true, false, true, false]);
    expect(await allowed([{ method: "finetune" }])).toEqual([true, false, true, true]);
    expect(await allowed([{ method: "reallm" }])).toEqual([true, false, true, false]);
    expect(await allowed([round({ head: true })])).toEqual([true, false, true, false]);
    expect(await allowed([round({ overrides: [{ pattern: "0.mlp", bits: 8 }] })])).toEqual([
      true,
      false,
      true,
      false,
    ]);
    expect(await allowed([{ method: "pe-qat" }])).toEqual([false, false, false, false]);
    const { exports } = await plan(tinyModel("family/olmoe"), [searched, round()]);
    for (const { reason } of exports.filter(({ format }) => format !== "vllm"))
      expect(reason).toMatch(/equal size.*stages\[0\]: Set search: uniform\.$/);
  });

  test("names a sparsity that leaves equal layers", async () => {
    const refusal = await plan(tinyModel("olmoe"), [even(0.3)], [DENSE]).catch((error) => error);
    const [, sparsity] = /Set sparsity: ([\d.]+)\.$/.exec(refusal.message);
    await expect(
      plan(tinyModel("olmoe"), [even(Number(sparsity))], [DENSE]),
    ).resolves.toBeDefined();
  });

  test.each([
    ["family/olmoe", {}, [searched], DENSE, /^exports\[0\]: .*search: uniform/],
    ["family/olmoe", {}, [], PACKED, /Add a quantize/],
    ["family/olmoe", {}, [round({ symmetric: false })], PACKED, /symmetric: true/],
    ["gpt2", {}, [round()], PACKED, /only Linear.*gguf/],
    ["family/gpt_oss", {}, [round()], PACKED, /only Linear/],
    ["family/mamba2", {}, [round()], PACKED, /Mamba-2/],
    [
      "llama",
      {},
      [round()],
      PACKED,
      /Groups of 32 do not divide .* 18 weights.*q_proj\.weight \(72\)/,
    ],
    ["family/llama", {}, [round({ groupSize: 100 })], PACKED, /Groups of 100/],
    ["family/mamba2", {}, [], GGUF, /these model types: .*llama, mistral/],
    ["family/olmoe", { norm_topk_prob: true }, [], GGUF, /norm_topk_prob/],
    ["family/qwen3_moe", { norm_topk_prob: false }, [], GGUF, /norm_topk_prob/],
    ["olmoe", {}, [], GGUF, /num_key_value_heads/],
    ["qwen3-moe", {}, [], GGUF, /mlp_only_layers/],
    ["family/llama", { rope_parameters: { rope_type: "yarn" } }, [], GGUF, /rope_type/],
    ["gpt2", { activation_function: "relu" }, [], GGUF, /activation_function/],
    ["gpt2", {}, [], "ggml", /Unknown value "ggml".*gguf/],
  ])(
    "refuses an export that would not load, or would compute something else (%#)",
    async (model, config, stages, format, message) => {
      await expect(plan(copyOfModel(model, config), stages, [format])).rejects.toThrow(message);
    },
  );

  test("warns of a grid that a reader may not take well", async () => {
    const { warnings } = await plan(
      tinyModel("family/llama"),
      [round({ bits: 3, groupSize: 16 })],
      [PACKED, GGUF],
    );
    expect(warnings).toEqual([
      expect.stringMatching(/At 3 bits/),
      expect.stringMatching(/21 quantized weights in FP32/),
    ]);
  });
});
