/** Each family and type in llama.cpp, against the logits that a job would have evaluated. */
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Checkpoint } from "../../../services/compression/checkpoint/checkpoint";
import { tokenizerOf } from "../../../services/compression/data/tokenizer";
import { GGML_FORMATS } from "../../../services/compression/encodings";
import { gguf, ggufFormat } from "../../../services/compression/exports/gguf";
import { GgufTokenizer } from "../../../services/compression/exports/gguf/tokenize";
import { loadedTokenizer } from "../../../services/compression/exports/gguf/tokenizer";
import { CHECKED_TEXTS } from "../../../services/compression/exports/gguf/tokenizer-check";
import { vocabularyOf } from "../../../services/compression/exports/gguf/vocabulary";
import { median, sum } from "../../../services/compression/numbers";
import { Progress } from "../../../services/compression/progress";
import { checkRecipe } from "../../../services/compression/recipe/parse";
import { planRecipe } from "../../../services/compression/recipe/plan-recipe";
import { localFolder } from "../../../services/compression/sources/local";
import { calibrationText, newFolder, readJson } from "../../support/fixtures";
import { copyOfModel, openTiny, tinyModel } from "../../support/models";
import { need } from "../../support/need";
import { fromRoot } from "../../support/paths";
import { inSession, isSame, judge, klOf, runInterrupted, runStage } from "../../support/sidecar";
import { asNewProcess, loadAsUser } from "../../support/user";
import { expectClose } from "../../support/values";

const as = (format, options = {}) => ({
  method: "quantize",
  format,
  embeddings: true,
  head: true,
  ...options,
});
const searched = { method: "evo-esap", sparsity: 0.5, granularity: 32, generations: 1 };
const TEXT = `${CHECKED_TEXTS.join(" ")}<end>\nAnd on.`;

const FAMILIES = {
  "family/mistral": "llama",
  "family/mixtral": "llama",
  "family/qwen2": "qwen2",
  "family/qwen3": "qwen3",
  "family/granite": "granite",
  "family/granitemoe": "granitemoe",
  "family/phi3": "phi3",
  "gguf/phi3": "phi3",
  "gguf/qwen2_moe": "qwen2moe",
  "gguf/gemma3_text": "gemma3",
  "gguf/gemma3": "gemma3",
};
const CASES = [
  ...Object.entries(FAMILIES).flatMap(([model, architecture]) => [
    { model, stages: [], architecture },
    { model, stages: [as("iq4_nl")], architecture },
  ]),
  ...GGML_FORMATS.map((format) => ({
    model: "gguf/llama",
    stages: [as(format)],
    architecture: "llama",
  })),
  {
    model: "gguf/granitemoe",
    stages: [as("q3_k", { rounding: "gptq" })],
    architecture: "granitemoe",
  },
  { model: "family/gpt2", stages: [as("q5_1", { rounding: "gptq" })], architecture: "gpt2" },
  {
    model: "gguf/llama",
    stages: [
      as("gguf", { maxBytes: 600_000 }),
      { method: "finetune", mode: "full", loss: "ce", steps: 2, batch: 1 },
    ],
    architecture: "llama",
  },
  {
    model: "gguf/llama",
    stages: [{ method: "lr-qat", format: "q4_k", steps: 2, batch: 1 }],
    architecture: "llama",
  },
  { model: "gguf/uneven-llama", stages: [searched, as("q4_0")], architecture: "deci" },
  { model: "gguf/uneven-qwen2", stages: [searched], architecture: "deci" },
  { model: "family/llama", stages: [as("q8_0")], architecture: "llama", mostBytes: 60_000 },
  ...["smollm", "llama-bpe", "dbrx", "tekken", "gpt-4o"].map((cutter) => ({
    model: `gguf/${cutter}`,
    stages: [],
    architecture: "llama",
    cutter,
  })),
  { model: "llama-characters", stages: [], architecture: "llama", isCutOtherwise: true },
].map((one, index) => ({
  ...one,
  index,
  formats: one.stages.map(({ format }) => format).join(" "),
}));

const results = [];

beforeAll(async () => {
  for (const { model, stages, mostBytes } of CASES) {
    let checkpoint = await openTiny(model);
    for (const stage of stages) checkpoint = (await runStage(checkpoint, stage)).output;
    const { fingerprint } = await judge(checkpoint, checkpoint);
    const [folder, format] = [newFolder(), ggufFormat(mostBytes)];
    await inSession((session) => format.write(session, checkpoint, folder, new Progress()));
    const files = readdirSync(folder)
      .filter((name) => name.endsWith(".gguf"))
      .sort();
    results.push({
      checkpoint,
      fingerprint,
      folder,
      format,
      paths: files.map((name) => join(folder, name)),
    });
  }
  const llamaCpp = [
    process.execPath,
    fromRoot("tests/support/load-gguf.mjs"),
    await need("llamaCpp"),
  ];
  const answers = await asNewProcess(
    llamaCpp,
    results.map(({ paths, fingerprint }) => ({
      path: paths[0],
      tokens: fingerprint.tokens,
      text: TEXT,
    })),
  );
  answers.forEach((answer, index) => (results[index].ran = answer));
}, 600_000);

describe.each(CASES)(
  "$index: $model $formats",
  ({ index, stages, architecture, mostBytes, cutter, isCutOtherwise }) => {
    test(`runs in llama.cpp as ${architecture}, with the evaluated logits`, () => {
      const { ran, fingerprint } = results[index];
      expect(ran.error).toBeUndefined();
      expect(ran).toMatchObject({ architecture, ...(cutter && { cutter }) });
      const misses = ran.gaps.map((gap, at) =>
        Math.abs(gap - (fingerprint.topLogits[at] - fingerprint.nextTokenLogits[at])),
      );
      // llama.cpp quantizes activations to the weights' type, or to 8 bits. That can also tip a router.
      expect(median(misses)).toBeLessThan(0.04);
      expect(Math.max(...misses)).toBeLessThan(stages.some(({ format }) => format) ? 0.25 : 0.06);
    });

    test("has the size that was planned", async () => {
      const { checkpoint, format, paths, folder } = results[index];
      const bytes = sum(paths.map((path) => statSync(path).size));
      expect((await format.plan(checkpoint.layout, checkpoint.folder)).bytes).toBe(bytes);
      expect(bytes).toBeLessThanOrEqual(stages[0]?.maxBytes ?? Infinity);
      expect(paths.length > 1).toBe(mostBytes !== undefined);
      expect(existsSync(join(folder, "Modelfile"))).toBe(paths.length === 1);
    });

    if (stages.length > 0) return;

    test("is checked to cut text as llama.cpp really does", () =>
      inSession(async (session) => {
        const { checkpoint, ran } = results[index];
        const vocabulary = vocabularyOf(
          await loadedTokenizer(session, checkpoint),
          checkpoint.layout.vocabulary,
        );
        const checked = new GgufTokenizer(vocabulary).encode(TEXT);
        expect(ran.tokenized.slice(-checked.length)).toEqual(checked);

        const { tokens } = await tokenizerOf(session, checkpoint.path)([TEXT], true);
        expect(String(ran.tokenized) !== String(tokens[0])).toBe(Boolean(isCutOtherwise));
        const warnings = await gguf.review(session, checkpoint);
        expect(warnings.some((one) => /cuts this text into other tokens/.test(one))).toBe(
          Boolean(isCutOtherwise),
        );
      }));
  },
);

test("checkpoints of every type load in transformers, with the evaluated logits", async () => {
  const own = CASES.filter(({ model }) =>
    ["gguf/llama", "gguf/granitemoe", "family/gpt2"].includes(model),
  );
  const answers = await loadAsUser(
    own.map(({ index, model }) => ({
      folder: results[index].checkpoint.path,
      parent: tinyModel(model),
      text: calibrationText(),
      samples: 8,
      length: 32,
    })),
  );
  own.forEach(({ index }, at) => {
    expect(answers[at]).toMatchObject({ missing: [], unexpected: [] });
    expectClose(answers[at].fingerprint.topLogits, results[index].fingerprint.topLogits, 1e-4);
  });
});

test("chosen types lose less than one type of the same bytes, and resume to the same weights", async () => {
  const parent = await openTiny("gguf/uneven-llama");
  const even = await runStage(parent, as("q5_0", { rounding: "gptq" }));
  const { bytes } = await gguf.plan(even.output.layout, parent.folder);
  const spec = as("gguf", { maxBytes: Math.max(bytes, even.output.bytes) });
  const chosen = await runStage(parent, spec);
  expect(chosen.details.search.types["model.layers.1.mlp.down_proj"]).toMatch(/^i?q4/);
  expect(await klOf(parent, chosen)).toBeLessThan(await klOf(parent, even));
  expect(isSame(await runInterrupted(parent, spec, 5), chosen)).toBe(true);
});

async function plan(model, stages = []) {
  const recipe = await checkRecipe({
    model,
    data: { calibration: calibrationText() },
    stages,
    exports: ["gguf"],
  });
  return planRecipe(recipe, localFolder);
}

function withTokenizer(change) {
  const folder = copyOfModel("family/llama");
  const path = join(folder, "tokenizer.json");
  writeFileSync(path, JSON.stringify({ ...readJson(path), ...change }));
  return folder;
}

describe("a plan", () => {
  test("refuses a pre-tokenizer that llama.cpp would have to guess", async () => {
    const byteLevel = JSON.parse(
      readFileSync(join(tinyModel("family/llama"), "tokenizer.json"), "utf8"),
    ).pre_tokenizer;
    const pretokenizers = [{ type: "Punctuation", behavior: "Isolated" }, byteLevel];
    const folder = withTokenizer({ pre_tokenizer: { type: "Sequence", pretokenizers } });
    await expect(plan(folder)).rejects.toThrow(
      /pre-tokenizer is none of those.*Export transformers/,
    );
  });

  test("allows searched widths only where llama.cpp has an architecture for them", async () => {
    await expect(plan(tinyModel("family/mistral"), [searched])).resolves.toBeDefined();
    await expect(plan(tinyModel("family/qwen3"), [searched])).rejects.toThrow(/equal size/);
    await expect(plan(tinyModel("family/mixtral"), [{ method: "evo-esap" }])).rejects.toThrow(
      /equal size/,
    );
  });

  test.each([
    ["family/mistral", /beyond 8 tokens/],
    ["gguf/gemma3", /language model alone/],
  ])("warns of what llama.cpp leaves out of %s", async (model, warning) => {
    expect((await plan(tinyModel(model))).warnings).toContainEqual(expect.stringMatching(warning));
  });

  test.each([
    ["family/gemma3_text", /layer_types/],
    ["family/qwen2_moe", /mlp_only_layers/],
  ])("refuses %s, which llama.cpp would run otherwise", (model, field) =>
    expect(plan(tinyModel(model))).rejects.toThrow(field),
  );

  test("names the least size of a file whose types are chosen", async () => {
    const refusal = await plan(tinyModel("gguf/llama"), [as("gguf", { maxBytes: 1000 })]).catch(
      (error) => error,
    );
    const least = Number(/the file takes (\d+) bytes/.exec(refusal.message)[1]);
    const { exports } = await plan(tinyModel("gguf/llama"), [as("gguf", { maxBytes: least })]);
    expect(exports.find(({ format }) => format === "gguf").bytes).toBeLessThanOrEqual(least);
  });

  test("prunes in whole blocks before a K type", async () => {
    const { recipe } = await plan(tinyModel("gguf/llama"), [
      { method: "evo-esap", sparsity: 0.5 },
      as("q4_k"),
    ]);
    expect(recipe.stages[0].granularity).toBe(256);
  });
});

test("a normalizer that changes the tokens is found by the check", () =>
  inSession(async (session) => {
    const checkpoint = await Checkpoint.open(withTokenizer({ normalizer: { type: "Lowercase" } }));
    expect(await gguf.review(session, checkpoint)).toContainEqual(
      expect.stringMatching(/other tokens.*The keeper/),
    );
  }));
