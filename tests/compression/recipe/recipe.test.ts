import fc from "fast-check";
import {
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { InputError } from "../../../services/compression/errors";
import { leastMemory } from "../../../services/compression/recipe/budget";
import { checkRecipe, parseRecipe } from "../../../services/compression/recipe/parse";
import { planRecipe } from "../../../services/compression/recipe/plan-recipe";
import { localFolder } from "../../../services/compression/sources/local";
import { calibrationText, fileWith, heldOutText, jsonLines } from "../../support/fixtures";
import { copyOfModel, tinyModel } from "../../support/models";
import { fromRoot } from "../../support/paths";

const parse = (text) => parseRecipe(Buffer.from(text));

async function plan(fields) {
  const recipe = { model: tinyModel("olmoe"), data: { calibration: calibrationText() }, ...fields };
  return planRecipe(await checkRecipe(recipe), localFolder);
}

describe("parsing", () => {
  const doubling = (first, twice) =>
    Array.from(
      { length: 45 },
      (_, at) => `a${at}: &a${at} ${at ? twice(`*a${at - 1}`) : first}`,
    ).join("\n");
  const taskWith = (template) =>
    JSON.stringify({ model: "m", tasks: [{ type: "multiple-choice", source: "a", template }] });

  test("reads JSON and YAML alike, however they were saved", async () => {
    const json = JSON.stringify({ model: "hf:a/b", stages: [{ method: "quantize" }] }, null, "\t");
    const yaml = "model: hf:a/b\r\n\r\nstages:\r\n  - method: quantize\r\n";
    const expected = await parse(json);
    expect(expected).toMatchObject({ seed: 42, stages: [{ bits: 4, groupSize: 32 }] });
    expect(await parseRecipe(Buffer.from(`\ufeff${yaml}`, "utf16le"))).toEqual(expected);
  });

  test("reads YAML as Python's users write it, and leaves text as it is", async () => {
    const yaml = `---
model: m
name: no
seed: 1_000
data:
  calibration: &text { source: a, samples: 1_024 }
  search: &short { length: 32 }
  evaluation:
    <<: [*text, *short]
    source: b
stages:
  - { method: quantize, symmetric: No, head: on, embeddings: True, maxBytes: 600_000 }
  - { method: uniql, rates: !!python/tuple [1.0e-01] }
---
`;
    expect(await parse(yaml)).toMatchObject({
      name: "no",
      seed: 1000,
      data: { evaluation: { source: "b", samples: 1024, length: 32 } },
      stages: [
        { symmetric: false, head: true, embeddings: true, maxBytes: 600_000 },
        { rates: [0.1] },
      ],
    });
  });

  test("counts no bracket in a string or a comment as nesting", async () => {
    const prompts = ["{".repeat(40)];
    const yaml = `${"# range [0, 1)\n".repeat(40)}model: m\nprompts: ["${prompts[0]}"]`;
    expect(await parse(yaml)).toMatchObject({ prompts });
    expect(await parse(JSON.stringify({ model: "m", prompts }))).toMatchObject({ prompts });
  });

  test.each([
    "{model: m, stages: [{method: pruneall}]}",
    "{model: m, tasks: [{type: last-word, source: a, spots: 5}]}",
    "{model: m, exports: [hub]}",
  ])("suggests no name that is far from the one in %s", async (text) => {
    await expect(parse(text)).rejects.toThrow(/Unknown \w+ "\w+"\. Known: /);
  });

  test("accepts every example", async () => {
    const folder = fromRoot("examples");
    const names = readdirSync(folder).filter((name) => name.endsWith(".yaml"));
    expect(names.length).toBeGreaterThan(1);
    for (const name of names) await parseRecipe(readFileSync(join(folder, name)));
  });

  test.each([
    ["modle: m", 'Unknown field "modle". Did you mean "model"?'],
    ["seed: 1", 'The field "model" is missing.'],
    [
      "{model: m, stages: [{method: lrqat}]}",
      'stages[0].method: Unknown value "lrqat". Did you mean "lr-qat"?',
    ],
    [
      "{model: m, stages: [{method: lr-qat, group_size: 8}]}",
      'stages[0]: Unknown field "group_size". Did you mean "groupSize"?',
    ],
    [
      "{model: m, stages: [{method: lr-qat, bits: 9}]}",
      "stages[0].bits: Must be at most 8, not 9.",
    ],
    ["{model: m, stages: [{method: lr-qat, bits: '4'}]}", 'Must be a whole number, not "4".'],
    ["{model: m, stages: [{method: evo-esap, sparsity: 25}]}", "sparsity: Must be less than 1"],
    ["{model: m, stages: [{method: evo-esap, sparsity: .nan}]}", "sparsity: Must be a number"],
    ["{model: m, data: {calibraton: a}}", 'Did you mean "calibration"?'],
    ["{model: m, data: {search: {sample: 1}}}", 'data.search: Unknown field "sample"'],
    ["{model: m, data: {search: {samples: 0}}}", "data.search.samples: 0 is not allowed"],
    ['{model: m, name: "a\\0b"}', "name: Must be one line"],
    ['{model: m, name: ""}', "name: Must not be empty."],
    ["{model: m, exports: [guf]}", 'exports[0]: Unknown value "guf". Did you mean "gguf"?'],
    ["{model: m, data: {search: {source: a, mix: [b]}}}", "data.search: Give `source` or `mix`"],
    ["{model: m, data: {search: []}}", "data.search.mix: Must not be empty"],
    ["{model: m, data: {search: [{source: a, weight: 0}]}}", "mix[0].weight: Must be more than 0"],
    [
      "{model: m, data: {search: {split: test}}}",
      "data.search.split: This says how a source is read",
    ],
    ["{model: m, data: {search: {source: a, fields: {text: b, answer: c}}}}", "not two of them"],
    [
      "{model: m, tasks: [{type: last-word, source: a, labels: b}]}",
      "tasks[0].labels: This is for the other",
    ],
    [
      "{model: m, tasks: [{type: multiple-choice, source: a, template: b}]}",
      "Must have {question}",
    ],
    ["{model: m, floor: {minAccuracy: 0.5}}", "floor.minAccuracy: Accuracy is measured on tasks"],
    ["{model: m, floor: {maxKL: 0.5}}", 'Did you mean "maxKl"?'],
    ["{model: m, model: n}", "not valid JSON or YAML"],
    ['{"model": "m\\"", "model": "n"}', "not valid JSON or YAML"],
    ["model: m\nprompts:\n  - *.down_proj", /at line 3.*starts with \* in quotes/],
    ["model: m\nprompts: [*]", /at line 2.*starts with \* in quotes/],
    ["model: m\nname: {question}x", "at line 2"],
    ["model: m\n---\nmodel: n", "at line 2: A second document"],
    [`model: &m m\nprompts: [${"*m, ".repeat(101)}]`, "limit of 100 aliases"],
    [doubling("[]", (alias) => `[${alias}, ${alias}]`), "1 MiB of text in all"],
    [doubling("{}", (alias) => `{<<: [${alias}, ${alias}]}`), "1 MiB of text in all"],
    ["- ".repeat(40), "nests deeper than the limit of 32"],
    ["[".repeat(40) + "]".repeat(40), "nests deeper than the limit of 32"],
    [taskWith("{{ question | trim }}"), "Braces may hold only a field's name"],
    [taskWith("{question} {choices[0]}"), "Braces may hold only a field's name"],
    [taskWith("{question}\\nAnswer:"), "put it in double quotes"],
    ["model: &a [*a]", "not valid JSON or YAML"],
    ["", "A recipe is an object"],
    ["[".repeat(100_000), "nests deeper than the limit of 32"],
    [" ".repeat(300_000), "over the limit of 256 KiB"],
  ])("names the fault (%#)", async (text, message) => {
    await expect(parse(text)).rejects.toThrow(message);
  });

  test("meets any document with a recipe or an InputError", async () => {
    const stage = fc.record({
      method: fc.constantFrom("lr-qat", "evo-esap"),
      bits: fc.jsonValue(),
    });
    const fields = {
      model: fc.constant("m"),
      data: fc.jsonValue(),
      stages: fc.array(fc.oneof(stage, fc.jsonValue())),
    };
    const documents = fc.oneof(
      fc.json(),
      fc.record(fields, { requiredKeys: ["model"] }).map(JSON.stringify),
    );
    const property = fc.asyncProperty(fc.oneof(fc.string(), documents), async (text) => {
      const outcome = await parse(text).catch((error) => error);
      expect(outcome instanceof InputError || outcome.model === "m").toBe(true);
    });
    await fc.assert(property, { seed: 3, numRuns: 300 });
  });
});

describe("planning", () => {
  const prune = (options) => ({ stages: [{ method: "evo-esap", ...options }] });

  test("fills in every default, and planning the result changes nothing", async () => {
    const first = await plan({ stages: [{ method: "evo-esap" }, { method: "lr-qat", bits: 2 }] });
    expect(first.recipe.stages).toMatchObject([
      { sparsity: 0.25, units: "experts", criterion: "fisher", granularity: 1, elites: 4 },
      { symmetric: false, base: "float16", rate: expect.any(Number) },
    ]);
    const second = await plan(JSON.parse(JSON.stringify(first.recipe)));
    expect(second.recipe).toEqual(first.recipe);
    expect(second.data.evaluation).toEqual({ ...first.data.evaluation, isCountGiven: true });
  });

  test.each([
    [{}, {}, { rounding: "gptq", ranges: "fit", symmetric: true }],
    [{ bits: 3 }, {}, { rounding: "gptq", symmetric: false }],
    [{ bits: 3, symmetric: true }, {}, { symmetric: true }],
    [{ bits: 8 }, {}, { rounding: "nearest" }],
    [{}, { data: {} }, { rounding: "nearest", ranges: "minmax" }],
  ])("quantize with %j and %j defaults to %j", async (options, fields, defaults) => {
    const { recipe } = await plan({ stages: [{ method: "quantize", ...options }], ...fields });
    expect(recipe.stages[0]).toMatchObject(defaults);
  });

  // Each reads its own set of the data's roles, and the other roles are not planned.
  test.each([
    { method: "evo-esap", search: "uniform" },
    { method: "evo-esap" },
    { method: "quantize", rounding: "nearest" },
    { method: "quantize", rounding: "gptq" },
    { method: "quantize", maxBytes: 1e9, rounding: "nearest" },
    { method: "quantize", maxBytes: 1e9, rounding: "gptq" },
    { method: "lr-qat", steps: 0 },
    { method: "lr-qat", steps: 0, activationBits: 8 },
    { method: "lr-qat", scope: "block" },
    { method: "pe-qat", steps: 0 },
    { method: "reallm", steps: 0 },
    { method: "reallm", steps: 0, blockSteps: 2 },
    { method: "finetune", length: 16 },
  ])("a worker of 2 GB can take a tiny model through %j", async (stage) => {
    const { memory } = await plan({ stages: [stage] });
    for (const steps of [memory.cpu, memory.gpu]) expect(leastMemory(steps)).toBeLessThan(2e9);
  });

  test("holds back for evaluation a part that no other role sees", async () => {
    const { data } = await plan({ stages: [{ method: "evo-esap" }, { method: "lr-qat" }] });
    expect(data.evaluation.end).toBe(readFileSync(calibrationText(), "utf8").length);
    expect(data.evaluation.start).toBeLessThan(data.evaluation.end);
    for (const role of ["calibration", "search", "training"]) {
      expect(data[role]).toMatchObject({ start: 0, end: data.evaluation.start, length: 64 });
    }
  });

  test("draws by the seed, but for evaluation, and gives answers the length that they need", async () => {
    const rows = [40, 900].map((size) => ({ prompt: "Who?", answer: "a".repeat(size) }));
    const answers = fileWith("a.jsonl", jsonLines(rows));
    const model = copyOfModel("olmoe", { max_position_embeddings: 4096 });
    const planned = async (data) =>
      (await plan({ model, seed: 7, stages: [{ method: "lr-qat" }], data })).data;

    const heldOut = await planned({ calibration: answers });
    expect(heldOut.training).toMatchObject({ seed: 7, part: "rest", length: 1280 });
    expect(heldOut.evaluation).toMatchObject({ seed: 0, part: "held-out", length: 1280 });
    const calibration = { source: calibrationText(), length: 32 };
    const given = await planned({ calibration, training: answers, evaluation: heldOutText() });
    expect(given).toMatchObject({
      calibration: { seed: 7, length: 32 },
      training: { seed: 7, length: 1280 },
      evaluation: { seed: undefined, length: 32 },
    });
  });

  test("says that instructions go through the chat template, and counts records with nothing to score", async () => {
    const answers = ["Ahab.", "Moby.", ""];
    const planned = (name, options = {}) => {
      const rows = answers.map((answer) => ({ prompt: "Who?", [name]: answer }));
      return plan({
        data: { evaluation: { source: fileWith("a.jsonl", jsonLines(rows)), ...options } },
      });
    };
    const { data, recipe, warnings } = await planned("response");
    expect([data.evaluation.chat, recipe.data.evaluation.chat]).toEqual([true, true]);
    expect(warnings.join()).toMatch(/1 of the 3 records of a\.jsonl were left out.*chat template/);
    expect((await planned("completion")).data.evaluation.chat).toBeUndefined();
    expect((await planned("response", { chat: false })).data.evaluation.chat).toBe(false);
  });

  test("never falls back on a folder's test data to calibrate", async () => {
    const folder = dirname(fileWith("test.txt", "Call me Ishmael."));
    writeFileSync(join(folder, "README.md"), "");
    await expect(plan({ data: { calibration: folder } })).rejects.toThrow(
      /split: Choose one .* test/,
    );
  });

  test("refuses token ids that the model does not have", async () => {
    const evaluation = fileWith("a.jsonl", jsonLines([{ input_ids: [1, 397] }]));
    await expect(plan({ data: { evaluation } })).rejects.toThrow(/id 397, and the model has 397/);
  });

  test("reads all of an evaluation file, and warns if it is also tuned on", async () => {
    const apart = await plan({
      ...prune({}),
      data: { calibration: calibrationText(), evaluation: heldOutText() },
    });
    expect(apart.data.evaluation).toMatchObject({ start: 0, samples: "all" });
    expect(apart.warnings).toEqual([]);
    const same = await plan({
      ...prune({}),
      data: { calibration: heldOutText(), evaluation: heldOutText() },
    });
    expect(same.warnings[0]).toMatch(/evaluation data is also the calibration data/);
    const data = { calibration: heldOutText(), evaluation: heldOutText() };
    for (const fields of [
      { stages: [{ method: "finetune" }] },
      { ...prune({}), floor: { maxKl: 1 } },
    ])
      await expect(plan({ ...fields, data })).rejects.toThrow(/figures would mean nothing/);
  });

  test("has the original model write what no source gives, with other texts to evaluate on", async () => {
    const first = await plan({ ...prune({}), data: { calibration: { samples: 5 } } });
    const { calibration, search, evaluation } = first.data;
    expect(search.writing).toEqual({ purpose: "compression", count: 5, length: 64 });
    expect(calibration.writing).toEqual(search.writing);
    expect(evaluation.writing.purpose).toBe("evaluation");
    expect(first.warnings).toEqual([
      expect.stringMatching(/no calibration, search or evaluation data.*writes its own/),
    ]);
    expect((await plan(JSON.parse(JSON.stringify(first.recipe)))).recipe).toEqual(first.recipe);
  });

  test("holds back a part of every source of a mix", async () => {
    const { data } = await plan({
      ...prune({}),
      data: { calibration: [calibrationText(), { source: heldOutText(), weight: 3 }] },
    });
    expect(data.search).toMatchObject({
      weight: 1,
      mixedWith: [{ weight: 3, start: 0, end: data.evaluation.mixedWith[0].start }],
    });
    expect(data.search.end).toBe(data.evaluation.start);
  });

  test("takes a model whose own code the stock class has replaced, and says so", async () => {
    const model = copyOfModel("family/deepseek_v2", {
      auto_map: { AutoModelForCausalLM: "modeling_deepseek.DeepseekV2ForCausalLM" },
    });
    expect((await plan({ model })).warnings).toEqual([
      expect.stringMatching(/neither run nor copied/),
    ]);
  });

  function modelWith(change) {
    const folder = copyOfModel("gpt2");
    change((name) => join(folder, name));
    return { model: folder };
  }

  test.each([
    [() => prune({ sparsity: 0.9 }), /stages\[0\]\.sparsity: .*top-k.*at most 0\.75/],
    [() => prune({ sparsity: 0.001 }), /rounds to nothing/],
    [() => prune({ units: "channels" }), /no dense MLP/],
    [() => prune({ criterion: "fluctuation" }), /cannot rank experts/],
    [() => prune({ population: 4, elites: 4 }), /elites: Must be less than the population/],
    [() => ({ ...prune({ units: "experts" }), model: tinyModel("gpt2") }), /no experts/],
    [
      () => ({ stages: [{ method: "quantize" }, { method: "evo-esap" }] }),
      /stages\[1\]: .*Prune first/,
    ],
    [() => ({ stages: [{ method: "quantize" }, { method: "lr-qat" }] }), /already quantized/],
    [() => ({ stages: [{ method: "quantize", groupSize: 1 }] }), /would not get smaller/],
    [() => ({ stages: [{ method: "lr-qat", rank: 0, scaleRate: 0 }] }), /nothing trains/],
    [
      () => ({ stages: [{ method: "lr-qat", scope: "block", loss: "ce" }] }),
      /no logits to supervise/,
    ],
    [() => ({ data: { evaluation: { source: heldOutText(), length: 65 } } }), /64 positions/],
    [
      () => ({ data: { calibration: fileWith("a.jsonl", jsonLines([{ text: "One." }])) } }),
      /cannot be split/,
    ],
    [() => ({ data: { calibration: "/no/such/file" } }), /data\.calibration: .* does not exist/],
    [
      () => ({ model: copyOfModel("gpt2", { model_type: "vit" }) }),
      /model: .*"vit".*not supported.*model-types/,
    ],
    [() => ({ model: copyOfModel("gpt2", { auto_map: { AutoModel: "x.Y" } }) }), /own code/],
    [() => ({ model: copyOfModel("gpt2", { quantization_config: { bits: 4 } }) }), /another tool/],
    [() => ({ model: copyOfModel("gpt2", { espalier: { format: 7 } }) }), /format 7.*Upgrade/],
    [() => ({ model: copyOfModel("gpt2", { n_layer: 4 }) }), /no tensor transformer\.h\.3/],
    [() => ({ model: copyOfModel("olmoe", { num_experts: 6 }) }), /has 8 where num_experts is 6/],
    [() => modelWith((at) => rmSync(at("config.json"))), /no config\.json/],
    [() => modelWith((at) => rmSync(at("tokenizer.json"))), /no tokenizer/],
    [
      () => modelWith((at) => truncateSync(at("model.safetensors"), 50_000)),
      /not a whole safetensors/,
    ],
    [
      () => modelWith((at) => renameSync(at("model.safetensors"), at("pytorch_model.bin"))),
      /pickled/,
    ],
  ])("refuses what cannot work (%#)", async (fields, message) => {
    const refusal = await plan(fields()).catch((error) => error);
    expect(refusal).toBeInstanceOf(InputError);
    expect(refusal.message).toMatch(message);
  });
});
