/** What planning makes of model folders as the field has them. */
import { renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { checkSavedFolder } from "../../../services/compression/checkpoint/check-saved";
import { Checkpoint } from "../../../services/compression/checkpoint/checkpoint";
import { inspectModel } from "../../../services/compression/checkpoint/inspect-model";
import { InputError } from "../../../services/compression/errors";
import { defaultLoadWarnings } from "../../../services/compression/evaluate/default-load";
import { fingerprintOf } from "../../../services/compression/evaluate/fingerprint";
import { checkRecipe } from "../../../services/compression/recipe/parse";
import { planRecipe } from "../../../services/compression/recipe/plan-recipe";
import { localFolder } from "../../../services/compression/sources/local";
import { digestOfFile } from "../../../services/platform/digest";
import { addTokens, editJson, freeRows, renameTensors } from "../../support/field-models";
import { calibrationText } from "../../support/fixtures";
import { copyOfModel, openTiny, tinyModel } from "../../support/models";
import { inSession } from "../../support/sidecar";
import { peftFolder, withChanged } from "../../support/tuned";

const POINTER = `version https://git-lfs.github.com/spec/v1\noid sha256:${"ab".repeat(32)}\nsize 4815162\n`;

const plan = async (model, rest = {}) =>
  planRecipe(
    await checkRecipe({ model, data: { calibration: calibrationText() }, stages: [], ...rest }),
    localFolder,
  );
const inspect = async (path) => inspectModel(await localFolder(path));

function withFiles(files, model = "family/llama") {
  const folder = copyOfModel(model);
  for (const [name, content] of Object.entries(files)) {
    if (content === null) rmSync(join(folder, name));
    else writeFileSync(join(folder, name), content);
  }
  return folder;
}

function withWeightsIn(name) {
  const folder = copyOfModel("llama");
  renameSync(join(folder, "model.safetensors"), join(folder, name));
  return folder;
}

test.each([
  ["llama", (name) => `_orig_mod.${name}`],
  ["llama", (name) => `module.${name}`],
  ["llama", (name) => `model.${name}`],
  ["llama", (name) => name.replace("model.embed_tokens", "lm_head")],
  ["llama-bias", (name) => `base_model.model.${name}`],
  ["llama-bias", (name) => name.replace(/layers\.\d+\./, "$&_checkpoint_wrapped_module.")],
  ["gpt2-old", (name) => `module._orig_mod.${name}`],
  ["family/mixtral", (name) => `_orig_mod.${name}`],
])("%s is read under other names for its tensors (%#)", async (model, rename) => {
  const usual = await inspect(tinyModel(model));
  const other = await inspect(renameTensors(copyOfModel(model), rename));
  expect(other.layout.entries).toEqual(usual.layout.entries);
  expect([usual, other].map(({ repairs }) => repairs.hasOtherNames)).toEqual([false, true]);
});

test.each([
  ...["model.safetensors", "config.json", "tokenizer.json", "tokenizer.model"].map((name) => [
    () => withFiles({ [name]: POINTER }),
    `${name} is a git-lfs pointer`,
  ]),
  [
    () => withFiles({ "model.safetensors": null, "model.safetensors.index.json": POINTER }),
    "index.json is a git-lfs pointer",
  ],
  [() => withFiles({ "tokenizer.json": "<!doctype html>" }), "tokenizer.json is not valid JSON"],
  [() => withFiles({ "generation_config.json": "" }), "generation_config.json is not valid"],
  [() => withFiles({ "tokenizer.json": null, "tokenizer.model": "IQ== 0\n" }), "tiktoken"],
  [() => withWeightsIn("model.fp16.safetensors"), "model.fp16.safetensors holds the weights"],
  [() => withWeightsIn("model-00001-of-00001.safetensors"), "no model.safetensors.index.json"],
  [() => copyOfModel("llama", { tie_word_embeddings: false }), '"tie_word_embeddings" to true'],
  [() => copyOfModel("llama", { vocab_size: 1e12 }), "397 where vocab_size is 1000000000000"],
  [() => copyOfModel("other/phi", { vocab_size: 1e12 }), "vocab_size is 1000000000000"],
  [() => copyOfModel("other/phi", { hidden_size: 1e12 }), "hidden_size is 1000000000000"],
  [
    () => copyOfModel("llama", { auto_map: { AutoModelForCausalLM: "own.LlamaForCausalLM" } }),
    "brings its own code",
  ],
])("a plan refuses a folder by its fault (%#)", async (folder, message) => {
  const refusal = await plan(folder()).catch((error) => error);
  expect(refusal).toBeInstanceOf(InputError);
  expect(refusal.message).toContain(message);
});

test("an adapter is refused for a resized vocabulary, and for a pointer", async () => {
  const adapter = await peftFolder({ r: 2 }, { "model.embed_tokens.weight": [399, 72] });
  const planned = () => plan(tinyModel("llama"), { stages: [{ method: "lora-quant", adapter }] });
  await expect(planned()).rejects.toThrow(
    /resized from 397 to 399.*resize_token_embeddings\(399\)/,
  );
  writeFileSync(join(adapter, "adapter_model.safetensors"), POINTER);
  await expect(planned()).rejects.toThrow(/adapter_model.safetensors is a git-lfs pointer/);
});

describe("a GGUF plan", () => {
  const ggufPlan = (model, options = {}) =>
    plan(model, { stages: [{ method: "quantize", ...options }], exports: ["gguf"] });

  test("warns of bits that save no room, and refuses a grid that it has no type for", async () => {
    const model = tinyModel("family/llama");
    expect((await ggufPlan(model)).warnings).toEqual([]);
    expect((await ggufPlan(model, { bits: 3, symmetric: true })).warnings).toEqual([
      expect.stringMatching(/3-bit weights go into Q4_0, at 4.5 bits/),
    ]);
    await expect(ggufPlan(model, { format: "fp8" })).rejects.toThrow(/no GGUF type for fp8/);
  });

  test("names a token that llama.cpp would cut otherwise, or not stop at", async () => {
    const model = copyOfModel("family/llama");
    const first = freeRows(model, 1);
    addTokens(model, first, [{ content: "<|turn|>", rstrip: true }]);
    expect((await ggufPlan(model)).warnings).toEqual([expect.stringMatching(/rstrip.*<\|turn\|>/)]);
    editJson(model, "generation_config.json", { eos_token_id: [0, 1, 2, 3, 4, 5, first] });
    await expect(ggufPlan(model)).rejects.toThrow(/would not stop at <\|turn\|>/);
  });
});

test("a tokenizer that loses spaces is refused", async () => {
  const pre_tokenizer = {
    type: "Split",
    pattern: { String: "?" },
    behavior: "Removed",
    invert: false,
  };
  const folder = editJson(copyOfModel("llama"), "tokenizer.json", { pre_tokenizer });
  await expect(
    inSession((session) => session.call("describeTokenizer", { folder })),
  ).rejects.toThrow(/loses text/);
});

test("a saved folder with another dtype, template or end token is found out", async () => {
  async function hashed(path) {
    const folder = await localFolder(path);
    const hash = async (file) => ({ ...file, sha256: await digestOfFile(join(path, file.path)) });
    return { ...folder, files: await Promise.all(folder.files.map(hash)) };
  }
  const evaluated = {
    folder: await hashed(tinyModel("llama")),
    config: (await openTiny("llama")).layout.config,
  };
  const check = async (path) => checkSavedFolder(evaluated, await hashed(path));
  await check(copyOfModel("llama", { use_cache: false }));
  await expect(check(copyOfModel("llama", { dtype: undefined }))).rejects.toThrow(/in: dtype/);
  await expect(check(withFiles({ "chat_template.jinja": null }, "llama"))).rejects.toThrow(
    /in: chat_template.jinja/,
  );
  await expect(check(withFiles({ "generation_config.json": null }, "llama"))).rejects.toThrow(
    /end tokens/,
  );
});

test("a model that overflows in its default dtype is warned of", async () => {
  const usual = await openTiny("llama-bias");
  const scaled = ["up_proj", "down_proj"].map((part) => {
    const name = `model.layers.0.mlp.${part}.weight`;
    return [name, usual.tensor(name).mul(1000)];
  });
  const { path } = await withChanged(usual, scaled);
  const warningsOn = (checkpoint) =>
    inSession(async (session) => {
      const written = { path, fingerprint: await fingerprintOf(session, checkpoint) };
      return defaultLoadWarnings(session, checkpoint.layout, written, "it");
    });
  const checkpoint = await Checkpoint.open(path);
  expect(await warningsOn(checkpoint)).toEqual([]);
  editJson(path, "config.json", { dtype: "float16" });
  expect(await warningsOn(checkpoint)).toEqual([expect.stringMatching(/float16, it gives NaN/)]);
});
