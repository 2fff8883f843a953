/** What `plan` says of the vllm export. vllm.slow.test.ts loads it. */
import { exportSnippets } from "../../../services/compression/recipe/loading";
import { checkRecipe } from "../../../services/compression/recipe/parse";
import { planRecipe } from "../../../services/compression/recipe/plan-recipe";
import { localFolder } from "../../../services/compression/sources/local";
import { calibrationText } from "../../support/fixtures";
import { copyOfModel, tinyModel } from "../../support/models";

const round = (options = {}) => ({ method: "quantize", ...options });
const onValues = (override, options = {}) =>
  round({ ...options, overrides: [{ pattern: "v_proj", ...override }] });

async function plan(type, stages, { config, ...more } = {}) {
  const model = config ? copyOfModel(`vllm/${type}`, config) : tinyModel(`vllm/${type}`);
  const recipe = { model, data: { calibration: calibrationText() }, stages, exports: ["vllm"] };
  return planRecipe(await checkRecipe({ ...recipe, ...more }), localFolder);
}

describe.each(["vllm", "compressed-tensors"])("the %s export refuses", (format) => {
  const exports = [format];

  test.each([
    ["llama", onValues({ skip: true }), /q_proj, .*k_proj and .*v_proj as one module/],
    ["llama", onValues({ bits: 8 }), /as one module/],
    ["llama", onValues({ groupSize: 64 }), /as one module/],
    ["llama", onValues({ symmetric: true }, { symmetric: false }), /as one module/],
    ["llama", round({ overrides: [{ pattern: "up_proj", bits: 8 }] }), /gate_proj and .*up_proj/],
    ["deepseek_v3", round({ overrides: [{ pattern: "q_a_proj", bits: 8 }] }), /kv_a_proj/],
    ["olmoe", round({ overrides: [{ pattern: "experts.down_proj", bits: 8 }] }), /as one module/],
  ])("two schemes in a fused module of %s (%#)", (type, stage, message) =>
    expect(plan(type, [stage], { exports })).rejects.toThrow(message),
  );

  test.each([
    ["olmoe", { norm_topk_prob: true }],
    ["olmoe", { clip_qkv: 8 }],
    ["deepseek_v3", { rope_interleave: false }],
  ])("a config of %s that vLLM would not obey (%#)", (type, config) =>
    expect(plan(type, [round()], { config, exports })).rejects.toThrow(Object.keys(config)[0]),
  );
});

test.each([
  ["mixtral", [round({ embeddings: true })], /only unquantized/],
  ["llama", [round({ embeddings: true, bits: 5 })], /symmetric integers of 2, 4 or 8/],
  ["nemotron_h", [round({ symmetric: false })], /zero points of .*in_proj/],
  ["olmoe", [round({ format: "fp8" })], /activations: fp8/],
  ["llama", [{ method: "pe-qat" }], /thresholds: tensor/],
  ["llama", [{ method: "lr-qat", activationBits: 8 }], /set activations/],
  ["llama", [{ method: "finetune" }], /peft export/],
  ["llama", [round({ format: "q4_0" })], /llama.cpp's types/],
  ["olmoe", [{ method: "expert-skipping", policy: "aset", meanK: 1.5 }], /policy: schedule/],
  ["llama", [{ method: "ddp", units: ["heads"] }], /no setting for .*self_attn/],
  ["gpt2", [round()], /no quantized gpt2/],
  ["llama", [{ method: "evo-esap", sparsity: 0.5 }, round({ groupSize: 64 })], /granularity .* 64/],
])("what vLLM cannot run is refused with a remedy: %s (%#)", (type, stages, message) =>
  expect(plan(type, stages)).rejects.toThrow(message),
);

test.each([
  [3, [], /3 ranks cannot share 4 heads/],
  [4, [round({ groupSize: 64 })], /o_proj must be a multiple of 256, and it has 128/],
  [2, [{ method: "evo-esap", sparsity: 0.5 }, round()], /steps of 32.*to 64/],
])("%i ranks are refused where they would split a head or a group", (ranks, stages, message) =>
  expect(plan("llama", stages, { tensorParallel: ranks })).rejects.toThrow(message),
);

test("a search in whole groups for each rank is allowed", () => {
  const stages = [{ method: "evo-esap", sparsity: 0.25, granularity: 64 }, round()];
  return expect(plan("llama", stages, { tensorParallel: 2 })).resolves.toBeDefined();
});

test.each([
  [round(), "W4A16 INT4, symmetric, groups of 32", ["Marlin", "Marlin", "Marlin", "Marlin"]],
  [round({ groupSize: 64 }), /groups of 64/, ["Marlin", "Marlin", "Machete", "Marlin"]],
  [
    round({ bits: 8, groupSize: 64, symmetric: false }),
    /W8A16 INT8, asymmetric/,
    ["Humming", "Humming", "Machete", "Humming"],
  ],
  [round({ activations: "int8" }), "W8A8 INT8", ["CUTLASS", "CUTLASS", "CUTLASS", "none"]],
])("the plan names each GPU's kernel (%#)", async (stage, scheme, kernels) => {
  const { exports, warnings } = await plan("llama", [stage]);
  const [row, ...others] = exports.find(({ format }) => format === "vllm").kernels;
  expect(row).toMatchObject({ scheme: expect.stringMatching(scheme), weights: 21 });
  expect([Object.values(row.byGpu), others]).toEqual([kernels, []]);
  expect(warnings.some((one) => /Humming/.test(one))).toBe(kernels[0] === "Humming");
});

test("the commands name the plugin, the ranks and an adapter's rank", () => {
  const recipe = { model: "hf:owner/name@abc", tensorParallel: 2 };
  const exports = [
    { format: "vllm", needsPlugin: true },
    { format: "peft", loraRank: 20 },
  ];
  const codeFor = (format) =>
    exportSnippets(format, "my out", { recipe, report: { stages: [], exports } }).at(-1).code;
  expect(codeFor("vllm")).toMatch(
    /^pip install .*integrations\/vllm.*\nvllm serve 'my out' --tensor-parallel-size 2$/,
  );
  expect(codeFor("peft")).toMatch(
    /^vllm serve owner\/name .*--revision abc .*--max-lora-rank 32 --lora-modules 'tuned=my out'$/,
  );
});
