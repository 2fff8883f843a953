/** Whole jobs on models as the field has them. Each result is read as its users would read it. */
import { cpSync, existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { range } from "../../services/compression/numbers";
import { runCommand } from "../../services/platform/command";
import { sidecarPython } from "../../services/platform/install/python";
import { addTokens, CHATML, editJson, freeRows, renameTensors } from "../support/field-models";
import { calibrationText, fileWith, jsonLines, readJson } from "../support/fixtures";
import { copyOfModel, openTiny, tinyModel } from "../support/models";
import { need } from "../support/need";
import { fromRoot } from "../support/paths";
import { pulled, runJob, usePlatform } from "../support/platform";
import { tinyRecipe } from "../support/recipes";
import { adapterFor } from "../support/tuned";
import { asNewProcess, withReaders } from "../support/user";
import { expectClose } from "../support/values";

usePlatform();

const TEXT = "Call me Ishmael.<|tool|><think> It's 1851,  and\nthe whale is away!";
const CHAT_TOKENS = ["<|im_start|>", "<|im_end|>"];
const EIGHT_BITS = { method: "quantize", bits: 8, symmetric: true };

const read = (requests) => withReaders("read_text_settings.py", requests);
const ggufIn = (folder) => join(folder, "exports/gguf/model.gguf");

async function run(model, stages, rest = {}) {
  const job = await runJob(tinyRecipe("llama", stages, { model, prompts: [], ...rest }));
  return { ...job.report, folder: await pulled(job.checkpoint) };
}

async function inLlamaCpp(folder, candidates) {
  const command = [
    process.execPath,
    fromRoot("tests/support/load-gguf.mjs"),
    await need("llamaCpp"),
  ];
  const request = { path: ggufIn(folder), tokens: [5, 6], text: TEXT, candidates };
  return (await asNewProcess(command, [request]))[0];
}

test("a model with misspelt weights, a stale config and a wrong tokenizer class is repaired", async () => {
  const sound = copyOfModel("llama");
  const first = freeRows(sound, 2);
  addTokens(sound, first, ["<|tool|>", { content: "<think>", special: false }]);
  const stops = [0, 7, 9, 11, 13, first];
  editJson(sound, "generation_config.json", { eos_token_id: stops });
  mkdirSync(join(sound, "additional_chat_templates"));
  writeFileSync(join(sound, "additional_chat_templates/tool_use.jinja"), CHATML);

  const model = copyOfModel("llama");
  cpSync(sound, model, { recursive: true });
  renameTensors(model, (name) => `_orig_mod.${name.replace("model.embed_tokens", "lm_head")}`);
  editJson(model, "config.json", { quantization_config: { quant_method: "bitsandbytes" } });
  const wrongClass = { tokenizer_class: "LlamaTokenizerFast", bos_token: null, unk_token: null };
  editJson(model, "tokenizer_config.json", wrongClass);

  const { folder, fingerprint, warnings } = await run(model, [], {
    exports: ["transformers", "gguf"],
  });
  expect(warnings).toEqual([expect.stringMatching(/class does not suit its tokenizer.json/)]);
  const { tokens } = fingerprint;
  const folders = [sound, folder, join(folder, "exports/transformers")];
  const [metadata, expected, ...found] = await read([
    { path: ggufIn(folder) },
    ...folders.map((one) => ({ folder: one, text: TEXT, tokens })),
  ]);
  expect(expected.tokenized).toEqual(expect.arrayContaining([first, first + 1]));
  expectClose(fingerprint.topLogits, expected.topLogits, 1e-4);
  expect(found).toEqual([expected, expected]);

  expect(await inLlamaCpp(folder, [...stops, 8])).toMatchObject({
    tokenized: expected.tokenized,
    stops,
  });
  expect(metadata["tokenizer.ggml.token_type"].slice(first)).toEqual([3, 4]);
  expect(metadata).toMatchObject({
    "tokenizer.chat_template": expected.template.default,
    "tokenizer.chat_template.tool_use": CHATML,
    "tokenizer.chat_templates": ["tool_use"],
  });
});

test("a model whose only tokenizer file is SentencePiece's gives a result that needs no such package", async () => {
  const model = copyOfModel("family/llama");
  for (const name of ["tokenizer.json", "chat_template.jinja"]) rmSync(join(model, name));
  const train = `
import json, sys, sentencepiece
source, prefix, text = sys.argv[1:]
options = dict(vocab_size=397, byte_fallback=True, normalization_rule_name="identity", minloglevel=2)
sentencepiece.SentencePieceTrainer.train(
    input=source, model_prefix=prefix, model_type="bpe", remove_extra_whitespaces=False, **options)
ids = sentencepiece.SentencePieceProcessor(prefix + ".model").encode(text, add_bos=True, add_eos=True)
json.dump(ids, open(prefix + ".ids", "w"))`;
  await runCommand(await sidecarPython(), [
    "-c",
    train,
    calibrationText(),
    join(model, "tokenizer"),
    TEXT,
  ]);
  const settings = { tokenizer_class: "LlamaTokenizer", add_bos_token: true, add_eos_token: true };
  writeFileSync(join(model, "tokenizer_config.json"), JSON.stringify(settings));

  const { folder } = await run(model, [EIGHT_BITS], { exports: ["gguf"] });
  const [metadata, { tokenized }] = await read([{ path: ggufIn(folder) }, { folder, text: TEXT }]);
  expect(tokenized).toEqual(readJson(model, "tokenizer.ids"));
  expect((await inLlamaCpp(folder, [])).tokenized).toEqual(tokenized.slice(0, -1));
  expect(metadata).toMatchObject({
    "tokenizer.ggml.add_eos_token": true,
    "tokenizer.ggml.eos_token_id": 2,
  });
});

test("an adapter's own template and end token reach the result and its exports", async () => {
  const model = copyOfModel("family/llama");
  rmSync(join(model, "chat_template.jinja"));
  const first = freeRows(model, 2);
  const adapter = await adapterFor(await openTiny("family/llama"));
  for (const name of ["tokenizer.json", "tokenizer_config.json"])
    cpSync(join(model, name), join(adapter, name));
  addTokens(adapter, first, CHAT_TOKENS);
  editJson(adapter, "tokenizer_config.json", { eos_token: "<|im_end|>", chat_template: CHATML });

  const stages = [{ method: "lora-quant", adapter, bits: 16 }];
  const { folder } = await run(model, stages, { exports: ["peft", "transformers", "gguf"] });
  const folders = [".", "exports/peft", "exports/transformers"].map((one) => join(folder, one));
  const [metadata, ...found] = await read([
    { path: ggufIn(folder) },
    ...folders.map((one) => ({ folder: one, text: "<|im_end|>" })),
  ]);
  const expected = { tokenized: [first + 1], template: CHATML, endTokens: [0, 7, first + 1] };
  expect(found).toEqual([expected, expected, expected]);
  expect(metadata).toMatchObject({
    "tokenizer.chat_template": CHATML,
    "tokenizer.ggml.eos_token_id": first + 1,
  });
  expect(existsSync(join(folder, "exports/peft/base"))).toBe(false);
});

test("a base model that is tuned on chats stops at the end of a turn, and its adapters bring their base", async () => {
  const model = copyOfModel("family/llama");
  const first = freeRows(model, 2);
  addTokens(model, first, CHAT_TOKENS);
  writeFileSync(join(model, "chat_template.jinja"), CHATML);
  const chats = range(8).map((at) => ({
    messages: [
      { role: "user", content: `Say ${at}.` },
      { role: "assistant", content: `It is ${at}.` },
    ],
  }));
  const data = {
    ...tinyRecipe("llama", []).data,
    training: fileWith("chats.jsonl", jsonLines(chats)),
  };
  const tune = { method: "finetune", loss: "ce", steps: 2, batch: 2, rate: 0.01 };

  const { folder, fingerprint } = await run(model, [EIGHT_BITS, tune], { data, exports: ["peft"] });
  const peft = join(folder, "exports/peft");
  const request = { folder: peft, text: "", tokens: fingerprint.tokens };
  const [own, onOriginal] = await read([
    { folder, text: "" },
    { ...request, base: tinyModel("family/llama") },
  ]);
  expect(own.endTokens).toEqual([0, 7, first + 1]);
  const [onShipped] = await read([{ ...request, base: join(peft, "base") }]);
  expectClose(onShipped.topLogits, fingerprint.topLogits, 1e-3);
  expect(onOriginal.topLogits).not.toEqual(onShipped.topLogits);
});
