/** The form for a new job, against the gateway's own methods and plans. */
import { ApiError } from "../../services/api";
import { checkRecipe } from "../../services/compression/recipe/parse";
import { draftOf, recipeOf, withoutDefaults } from "../../services/dashboard/new-job/draft";
import { placeError } from "../../services/dashboard/new-job/field-errors";
import { PRESETS } from "../../services/dashboard/new-job/presets";
import { servedAs } from "../../services/dashboard/playground/served";
import { sharedClient, uploaded, usePlatform } from "../support/platform";
import { tinyRecipe } from "../support/recipes";

usePlatform();
let methods;
beforeAll(async () => (methods = await sharedClient.methods()));

test.each(PRESETS)("the preset $name plans on a dense model and on experts", async ({ stages }) => {
  for (const model of ["llama", "olmoe"]) {
    const { parent, result } = await sharedClient.plan(await uploaded(tinyRecipe(model, stages)));
    expect(result.bytes).toBeLessThan(parent.bytes);
  }
});

test("a recipe comes out of the form as it went in", async () => {
  const request = await checkRecipe({
    name: "123",
    model: "hf:a/b",
    seed: 0,
    data: { calibration: "artifact:1", evaluation: { samples: "all", length: 8 } },
    stages: [
      { method: "evo-esap", sparsity: 0, criterion: "reap", mask: "artifact:2" },
      { method: "lr-qat", rate: 1e-7, symmetric: false, checkpointing: false, bits: 4 },
      { method: "quantize", widths: [3, 4], overrides: [{ pattern: "a, b", skip: true }] },
      { method: "finetune", layers: ["1", "*.q_proj"] },
    ],
    prompts: [" a\nb "],
  });
  const again = recipeOf(draftOf(withoutDefaults(request, methods)), methods);
  expect(await checkRecipe(JSON.parse(JSON.stringify(again)))).toEqual(request);
  expect(Object.keys(again.stages[1]).sort()).toEqual([
    "checkpointing",
    "method",
    "rate",
    "symmetric",
  ]);
});

test.each([
  [".5", 0.5],
  [" 1e-2 ", 0.01],
  ["0,5", "0,5"],
  ["1e999", "1e999"],
  ["", undefined],
])("the typed number %j is sent as %j", (text, value) => {
  const draft = draftOf({ model: "", stages: [{ method: "evo-esap", sparsity: text }] });
  expect(recipeOf(draft, methods).stages[0].sparsity).toBe(value);
});

test.each([
  ["stages[0].bits", "stages[0].bits", "Wrong."],
  ["stages[0].unknown", "stages[0]", "unknown of stage 1 (quantize): Wrong."],
  ["data.search.length", "data.search.length", "Wrong."],
  ["data.search.source", "data.search", "source of the search text: Wrong."],
  ["exports", "", "exports: Wrong."],
  ["exports[1]", "exports.gguf", "Wrong."],
])("a refusal of %s goes to the field %j", (named, field, message) => {
  const error = new ApiError({ detail: `${named}: Wrong.`, field: named });
  const draft = draftOf({ model: "", stages: [{ method: "quantize" }], exports: ["peft", "gguf"] });
  expect(placeError(error, draft, methods)).toEqual({ field, message });
});

test.each([
  ["ddp", "units", "heads", ["heads"]],
  ["ddp", "units", "[heads, channels]", ["heads", "channels"]],
  ["uniql", "rates", "0.2, .4 0.5,", [0.2, 0.4, 0.5]],
  ["uniql", "rates", "[0.2]", [0.2]],
  ["finetune", "layers", "*.q_proj, lm_head", ["*.q_proj", "lm_head"]],
  ["quantize", "overrides", "{ pattern: lm_head, bits: 8 }", [{ pattern: "lm_head", bits: 8 }]],
  ["auto", "maxBytes", "3 MB", "3 MB"],
  ["me-switch", "base", "a/b", "hf:a/b"],
])("for %s, the %s typed as %j is sent as %j", (method, option, text, value) => {
  const draft = draftOf({ model: "", stages: [{ method, [option]: text }] });
  expect(recipeOf(draft, methods).stages[0][option]).toEqual(value);
});

test.each([
  [" Qwen/Qwen3-0.6B ", "hf:Qwen/Qwen3-0.6B"],
  ["a/b@v2", "hf:a/b@v2"],
  ["https://huggingface.co/a/b/tree/v2", "hf:a/b@v2"],
  ["https://huggingface.co/datasets/a/b?row=1", "hf:a/b"],
  ["f".repeat(24), `artifact:${"f".repeat(24)}`],
  ["hf:a/b", "hf:a/b"],
  ["./a/b", "./a/b"],
  ["data/train.jsonl", "data/train.jsonl"],
])("the pasted source %j is sent as %j", (text, source) => {
  const recipe = recipeOf(draftOf({ model: text, data: { calibration: text } }), methods);
  expect([recipe.model, recipe.data.calibration]).toEqual([source, source]);
});

test("the playground opens a member of a stack that cannot select one", () => {
  const models = ["a:code", "a:base", "b:code", "b:auto", "c"].map((id) => ({ id }));
  const opened = ["a:auto", "b:auto", "c", "gone"].map((id) => servedAs(id, models));
  expect(opened).toEqual(["a:code", "b:auto", "c", "gone"]);
});
