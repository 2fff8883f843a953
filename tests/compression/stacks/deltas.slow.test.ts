/** Deltas and adapters on every family, from and to the real PEFT, and as a user loads them. */
import { cpSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Checkpoint } from "../../../services/compression/checkpoint/checkpoint";
import { verifyWeights } from "../../../services/compression/checkpoint/verify-weights";
import { fingerprintOf, logitsAt } from "../../../services/compression/evaluate/fingerprint";
import { EXPORTS } from "../../../services/compression/exports";
import { Progress } from "../../../services/compression/progress";
import { Tensor } from "../../../services/compression/tensor/tensor";
import { SWEPT_TYPES } from "../../support/families";
import { heldOutText, newFolder } from "../../support/fixtures";
import { openTiny } from "../../support/models";
import { expectServed, withEngine } from "../../support/serving";
import {
  inOffloadedSession,
  inSession,
  judge,
  klOf,
  runStage,
  shortfall,
  valuesOf,
} from "../../support/sidecar";
import { adapterFor, gaussian, peftFolder, tunedFrom } from "../../support/tuned";
import { loadAsUser, withReaders } from "../../support/user";
import { expectClose } from "../../support/values";

const deltaOf = async (base, seed, options = {}) => {
  const tuned = await tunedFrom(base, seed, { size: 0.01 });
  return {
    tuned,
    ...(await runStage(tuned, { method: "me-switch", base: base.path, steps: 0, ...options })),
  };
};
const withAdapter = async (base, adapter, options = {}) =>
  (await runStage(base, { method: "lora-quant", adapter, ...options })).output;

describe("every family", () => {
  /** Their experts are not of the form that the kernels take. */
  const LOADED_APART = ["gpt_oss", "nemotron_h"];
  const results = [];

  test.each(SWEPT_TYPES)(
    "%s: takes a delta and an adapter, and serves them in one batch",
    async (type) => {
      const base = await openTiny(`family/${type}`);
      const { tuned, output: delta } = await deltaOf(base, 1, { bits: 3, steps: 1, batch: 2 });
      const adapter = await withAdapter(base, await adapterFor(base));
      expect(await klOf(tuned, { output: delta })).toBeLessThan((await judge(tuned, base)).kl / 4);
      expect(await expectServed([delta, adapter, base])).toBe(LOADED_APART.includes(type) ? 3 : 1);
      results.push({ parent: tuned, output: delta }, { parent: base, output: adapter });
    },
  );

  test("loads with only torch and transformers, saves again, and is refused by the stock class", async () => {
    const requests = results.map(({ parent, output }) => ({
      folder: output.path,
      parent: parent.path,
      text: heldOutText(),
      samples: 2,
      length: 16,
    }));
    for (const [at, loaded] of (await loadAsUser(requests)).entries()) {
      const fingerprint = await inSession((session) => fingerprintOf(session, results[at].output));
      expect(loaded).toMatchObject({
        missing: [],
        unexpected: [],
        generated: 4,
        loadsAsStock: false,
      });
      expect(loaded.resavedGap).toBeLessThan(1e-5);
      expectClose(fingerprint.topLogits, loaded.fingerprint.topLogits, 1e-4);
    }
  }, 600_000);
});

describe("awkward bases", () => {
  test.each(["qwen3-moe", "gpt2-old", "deepseek-mtp", "llama-awkward"])(
    "%s stays finite, and is the same when offloaded",
    async (name) => {
      const base = await openTiny(name);
      const { tuned, output } = await deltaOf(base, 1, { bits: name === "qwen3-moe" ? 1 : 2 });
      await inSession((session) => verifyWeights(session, output));
      expect([...output.layout.entries.keys()]).toEqual([...base.layout.entries.keys()]);
      if (name === "llama-awkward") return;
      expect((await judge(tuned, output, inOffloadedSession)).kl).toBeCloseTo(
        (await judge(tuned, output)).kl,
        5,
      );
      expect(await expectServed([output, base])).toBe(1);
    },
  );

  test("a quantized or pruned base serves its adapters, and so does any other checkpoint itself", async () => {
    const parent = await openTiny("olmoe");
    const after = async (stage) => (await runStage(parent, stage)).output;
    for (const base of [
      await after({ method: "quantize" }),
      await after({ method: "evo-esap", sparsity: 0.3 }),
    ])
      expect(await expectServed([await withAdapter(base, await adapterFor(base)), base])).toBe(1);
    const rounding = await after({ method: "pe-qat", steps: 0, bits: 8 });
    const { result } = await withEngine(({ tokens }) => tokens(rounding, { prompt: [5, 80] }));
    expect(
      await inSession((session) => shortfall(session, rounding, [5, 80], result)),
    ).toBeLessThan(0.5);
    await expectServed([await after({ method: "reallm", steps: 0, rank: 2, vectorLength: 2 })]);
  });

  test("a member without its base says so, and loads on one with its own end tokens", async () => {
    const base = await openTiny("gpt2");
    const { output } = await deltaOf(base, 1);
    const folder = newFolder();
    cpSync(output.path, folder, { recursive: true });
    for (const name of readdirSync(folder).filter((one) => one.includes(".base.")))
      rmSync(join(folder, name));
    writeFileSync(join(folder, "generation_config.json"), '{"eos_token_id": 9}');
    await expect(Checkpoint.open(folder)).rejects.toThrow(/without its base. Pull it whole/);
    const request = { parent: base.path, text: heldOutText(), samples: 1, length: 16 };
    const [apart, whole] = await loadAsUser([
      { ...request, folder, base: base.path },
      { ...request, folder: output.path },
    ]);
    expect(apart.fingerprint).toEqual(whole.fingerprint);
    expect([apart.endTokens, whole.endTokens]).toEqual([9, [0, 7]]);
  });
});

describe("the real PEFT", () => {
  const STACKS = ["mlp.experts.gate_up_proj", "mlp.experts.down_proj"];
  const CASES = [
    ["gpt2", { r: 4, lora_alpha: 12, target_modules: ["c_attn", "c_proj"], fan_in_fan_out: true }],
    ["gpt2-old", { r: 4, target_modules: "all-linear", bias: "all" }],
    ["gpt2", { r: 2, target_modules: ["c_fc", "lm_head"] }],
    ["gpt2", { r: 2, target_modules: ["c_fc"], modules_to_save: ["wte", "ln_f"] }],
    [
      "family/qwen3",
      {
        r: 8,
        use_rslora: true,
        target_modules: "all-linear",
        rank_pattern: { q_proj: 2, "layers.1.mlp.*": 3 },
        alpha_pattern: { "^model.layers.0.self_attn.v_proj": 1 },
      },
    ],
    ["family/qwen3", { r: 2, target_modules: ["embed_tokens", "lm_head", "o_proj"] }],
    ["family/llama", { r: 2, target_modules: ["embed_tokens", "o_proj"] }],
    [
      "family/olmoe",
      {
        r: 2,
        target_modules: ["q_proj"],
        target_parameters: STACKS,
        rank_pattern: { "experts.down_proj": 3 },
      },
    ],
    [
      "family/mixtral",
      { r: 2, target_modules: [], target_parameters: [STACKS[1], "mlp.gate.weight"] },
    ],
    ["family/qwen3_moe", { r: 2, target_modules: ["gate_proj", "up_proj", "v_proj"] }],
    ["family/gpt_oss", { r: 2, target_modules: ["k_proj"], target_parameters: STACKS }],
  ];
  const tokens = [5, 80, 200, 31, 9, 300, 44, 120, 66];
  const logitsOf = async (model) =>
    (await inSession((session) => logitsAt(session, model, tokens))).nextTokenLogits;
  const made = [];

  beforeAll(async () => {
    const ask = (requests) => withReaders("make_adapters.py", requests);
    for (const [name, config] of CASES)
      made.push({ base: await openTiny(name), config, folder: newFolder(), exported: newFolder() });
    const theirs = await ask(
      made.map(({ base, folder, config }) => ({ base: base.path, folder, config, tokens })),
    );
    for (const [at, one] of made.entries()) {
      one.theirs = theirs[at];
      one.output = await withAdapter(one.base, one.folder);
      await inSession((session) =>
        EXPORTS.peft.write(session, one.output, one.exported, new Progress()),
      );
    }
    const again = await ask(
      made.map(({ base, exported }) => ({ base: base.path, folder: exported, tokens })),
    );
    again.forEach((logits, at) => (made[at].again = logits));
  }, 900_000);

  test.each(CASES.map((one, at) => [...one, at]))(
    "%s with %j is read, served and exported",
    async (_name, _config, at) => {
      const { base, folder, theirs, output, again } = made[at];
      expectClose(await logitsOf(await withAdapter(base, folder, { bits: 16 })), theirs, 5e-3);
      expect(
        Math.max(...(await logitsOf(base)).map((logit, place) => Math.abs(logit - theirs[place]))),
      ).toBeGreaterThan(0.03);
      expectClose(await logitsOf(output), again, 1e-4);
      await expectServed([output, base]);
    },
  );
});

test("an adapter on single experts, as older releases of transformers had them, fills only their rows", async () => {
  const base = await openTiny("olmoe");
  const [up, down] = [gaussian([32, 2], 1), gaussian([2, 64], 2)];
  const module = "model.layers.1.mlp.experts.5.up_proj";
  const tensors = {
    [`${module}.lora_A.weight`]: [[2, 64], down],
    [`${module}.lora_B.weight`]: [[32, 2], up],
  };
  const output = await withAdapter(base, await peftFolder({ r: 2, lora_alpha: 2 }, tensors), {
    bits: 16,
  });
  const stack = "model.layers.1.mlp.experts.gate_up_proj";
  const change = output.rows(stack)(0, 8).sub(base.tensor(stack));
  const own = change.select(0, 5).narrow(0, 32, 32);
  expectClose(await valuesOf(own), await valuesOf(up.matmul(down)), 0.01);
  const [all, inPiece] = await valuesOf(
    Tensor.stack([change, own].map((part) => part.abs().sum())),
  );
  expect(all / inPiece).toBeCloseTo(1, 5);
});
