/** Merged, skipped and factored models of every family: in a user's process, packed, offloaded and exported. */
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { Checkpoint } from "../../../services/compression/checkpoint/checkpoint";
import { loadedBytes } from "../../../services/compression/checkpoint/storage";
import { EXPORTS } from "../../../services/compression/exports";
import { planExports } from "../../../services/compression/exports/plan-exports";
import { moeLayersOf } from "../../../services/compression/families/architecture";
import { TextGenerator } from "../../../services/compression/inference/generate";
import { Progress } from "../../../services/compression/progress";
import { checkRecipe } from "../../../services/compression/recipe/parse";
import { planRecipe } from "../../../services/compression/recipe/plan-recipe";
import { localFolder } from "../../../services/compression/sources/local";
import { DENSE_TYPES, SWEPT_TYPES } from "../../support/families";
import { calibrationText, newFolder, readJson } from "../../support/fixtures";
import { callsIn } from "../../support/forms";
import { copyOfModel, openTiny, tinyModel } from "../../support/models";
import { expectServed } from "../../support/serving";
import {
  inOffloadedSession,
  inSession,
  isSame,
  judge,
  planStage,
  runInterrupted,
  runStage,
  shortfall,
} from "../../support/sidecar";
import { adapterFor } from "../../support/tuned";
import { asUser, loadAsUser } from "../../support/user";
import { collect, expectClose } from "../../support/values";

const PROMPT = [5, 80, 17, 301, 44, 9, 120, 7, 66];
const DENSE = [...DENSE_TYPES, "mamba2"].filter((type) => SWEPT_TYPES.includes(type));
// Phi's router always chooses two experts, so it cannot skip any.
const MOE_TYPES = SWEPT_TYPES.filter((type) => !DENSE.includes(type) && type !== "phimoe");
const WITH_SOFTMAX = MOE_TYPES.filter((type) =>
  /^(olmoe|mixtral|qwen|gpt_oss|granitemoe)/.test(type),
);

const merge = (options = {}) => ({ method: "puzzle-moe", ...options });
const skip = (options = {}) => ({ method: "expert-skipping", ...options });
const factor = (options = {}) => ({ method: "td-moe", ...options });
const decompose = (options = {}) => ({ method: "decompose", steps: 0, ...options });
const recover = (options = {}) => ({ method: "finetune", steps: 2, batch: 2, rank: 2, ...options });
const round = { method: "quantize", bits: 6 };
const ASET = skip({ policy: "aset", meanK: 1.8 });

const CASES = [
  ...MOE_TYPES.flatMap((type) => [
    [
      type,
      [
        merge({ sparsity: 0.34 }),
        WITH_SOFTMAX.includes(type) ? ASET : skip({ shape: [3, 3, 1, 1] }),
      ],
    ],
    [type, [factor({ weighting: "both" }), skip({ meanK: 2, mixing: "rescale" }), decompose()]],
  ]),
  ...DENSE.map((type) => [
    type,
    [
      decompose({ scheme: "tt", targets: "all", sparsity: 0.3, blocks: [0] }),
      decompose({ steps: 2, batch: 2 }),
    ],
  ]),
  ["olmoe", [{ method: "evo-esap", sparsity: 0.34, generations: 1 }, merge(), ASET, round]],
  ["phimoe", [merge()]],
  ["olmoe", [merge({ bits: 3, groupSize: 16 }), recover()]],
  ["olmoe", [{ method: "quantize", symmetric: false }, ASET]],
  ["olmoe", [skip({ meanK: 2 })]],
  [
    "olmoe",
    [decompose({ scheme: "tucker", sparsity: 0.3 }), factor({ ranks: [5, 24, 24] }), round],
  ],
  ["gpt_oss", [merge({ sparsity: 0.25, bits: 5, groupSize: 12 })]],
  ["gpt_oss", [factor(), recover()]],
  ["gpt2", [decompose({ scheme: "tucker-tt", blocks: [1, 2], steps: 2, batch: 2 }), round]],
  ["gpt2", [decompose({ scheme: "tucker" }), recover()]],
].map(([type, stages], index) => ({
  index,
  type,
  stages,
  methods: stages.map(({ method }) => method).join(", "),
}));

function parentOf(type) {
  const key = type === "ernie4_5_moe" ? "moe_k" : "num_experts_per_tok";
  return Checkpoint.open(
    DENSE.includes(type)
      ? tinyModel(`family/${type}`)
      : copyOfModel(`family/${type}`, { [key]: 3 }),
  );
}

async function through(parent, stages, settings = {}) {
  let result = { output: parent };
  for (const stage of stages)
    result = await runStage(result.output, stage, { parent, ...settings });
  return result;
}

const results = [];

beforeAll(async () => {
  for (const { type, stages } of CASES) {
    const parent = await parentOf(type);
    const { output } = await through(parent, stages);
    results.push({ parent, output, figures: await judge(parent, output) });
  }
  const requests = results.map(({ parent, output }) => ({
    folder: output.path,
    parent: parent.path,
    text: calibrationText(),
    samples: 8,
    length: 32,
  }));
  (await loadAsUser(requests)).forEach((loaded, index) => (results[index].loaded = loaded));
}, 900_000);

describe.each(CASES)("$index: $type after $methods", ({ index, stages }) => {
  test("gives a user the evaluated logits, from as many bytes as the report says", () => {
    const { loaded, figures, output } = results[index];
    expect(loaded).toMatchObject({ missing: [], unexpected: [], generated: 4 });
    expect(loaded.resavedGap).toBeLessThan(1e-5);
    expectClose(figures.fingerprint.topLogits, loaded.fingerprint.topLogits, 1e-4);
    expectClose([figures.kl, figures.esap], [loaded.kl, loaded.esap], 1e-5);
    expectClose(
      figures.residualStream.map(({ angle }) => angle),
      loaded.angles,
      1e-2,
    );
    expect(figures.kl).toBeGreaterThan(1e-4);
    expect(Math.abs(loaded.residentBytes / loadedBytes(output.layout) - 1)).toBeLessThan(0.01);
    expect(loaded.decodedGap).toBeLessThan(1e-4);
    if (stages.length === 1 && stages[0].method === "expert-skipping")
      expect(readJson(output.path, "config.json").auto_map).toBeUndefined();
  });

  test("generates from its parts as it does decoded, and evaluates the same a block at a time", async () => {
    const { parent, output, figures } = results[index];
    await inSession(async (session) => {
      const made = await collect((await TextGenerator.open(session, output)).continue(PROMPT, 6));
      expect(await shortfall(session, output, PROMPT, made)).toBeLessThan(1e-3);
    });
    const offloaded = await judge(parent, output, inOffloadedSession);
    expectClose(
      [offloaded.kl, offloaded.residualStream.at(-1).angle],
      [figures.kl, figures.residualStream.at(-1).angle],
      1e-4,
    );
  });
});

test.each(MOE_TYPES.filter((type) => !WITH_SOFTMAX.includes(type)))(
  "ASET is refused on %s",
  async (type) => {
    await expect(planStage(await parentOf(type), ASET)).rejects.toThrow(
      /a sigmoid, a bias or groups/,
    );
  },
);

test.each(WITH_SOFTMAX)("ASET at thresholds of 0 mixes as %s's own top-1 does", async (type) => {
  const parent = await parentOf(type);
  const [own, adaptive] = [
    await runStage(parent, skip({ meanK: 1 })),
    await runStage(parent, skip({ thetaMin: 0, thetaMax: 0 })),
  ];
  expect((await judge(own.output, adaptive.output)).kl).toBeLessThan(1e-6);
});

test("a user's model multiplies only what is routed, and never forms a whole expert tensor", async () => {
  const parent = await parentOf("olmoe");
  const outputs = [parent];
  for (const stage of [ASET, merge(), factor()])
    outputs.push((await runStage(parent, stage)).output);
  const requests = outputs.map(({ path }) => ({ folder: path }));
  const [whole, skipping, merged, factored] = await asUser("watch_experts.py", requests);
  expect(whole.flops).toBe(whole.slots * 6 * 64 * 32);
  expect(skipping.slots).toBeLessThan(0.65 * whole.slots);
  expect(skipping.flops).toBe(skipping.slots * 6 * 64 * 32);
  const stack = 8 * 64 * 32;
  for (const { largest } of [merged, factored]) expect(largest).toBeLessThan(stack / 2);
});

test.each([16, 3])("experts merged at %d bits generate through their kernel", async (bits) => {
  const { output } = await runStage(await openTiny("olmoe"), merge({ bits, sparsity: 0.25 }));
  async function kernelFor(tokens) {
    const calls = await callsIn(inSession, async (session) =>
      collect((await TextGenerator.open(session, output)).continue(PROMPT, tokens)),
    );
    return Object.entries(calls).find(([kernel]) => kernel.startsWith("pairedExperts"));
  }
  // Both counts include the trial of its KV cache.
  const [[name, count], [, fewer]] = [await kernelFor(6), await kernelFor(2)];
  expect([name.endsWith("reference"), count - fewer]).toEqual([
    false,
    4 * moeLayersOf(output.layout.architecture).length,
  ]);
});

test.each([merge(), factor(), ASET, decompose({ scheme: "tucker", sensitivity: true })])(
  "%j makes the same weights a block at a time",
  async (stage) => {
    const parent = await parentOf("olmoe");
    const [whole, offloaded] = [
      await runStage(parent, stage),
      await runStage(parent, stage, { during: inOffloadedSession }),
    ];
    expect(isSame(whole, offloaded)).toBe(true);
    expect(readJson(offloaded.output.path, "config.json")).toEqual(
      readJson(whole.output.path, "config.json"),
    );
  },
);

test.each([merge(), factor(), decompose({ scheme: "tucker", sparsity: 0.3, blocks: [0, 1, 2] })])(
  "after %j, quantizing reaches those weights too",
  async (stage) => {
    const parent = await parentOf("olmoe");
    const { output: first } = await runStage(parent, stage);
    const overrides = [
      { pattern: "*", skip: true },
      { pattern: stage.method === "decompose" ? "self_attn" : "experts", skip: false },
    ];
    const [fine, coarse] = [
      await runStage(first, { ...round, bits: 8, overrides }),
      await runStage(first, { ...round, bits: 3, overrides, rounding: "gptq" }),
    ];
    expect((await judge(first, fine.output)).kl).toBeLessThan(1e-3);
    expect((await judge(first, coarse.output)).kl).toBeGreaterThan(1e-3);
    expect(coarse.details.bitsPerWeight).toBeLessThan(3.3);
    expect(coarse.plan.warnings).toEqual([
      expect.stringMatching(/quantized to integers by round to nearest/),
    ]);
  },
);

test.each([merge(), factor(), ASET, decompose({ scheme: "tucker" })])(
  "after %j, a model is served beside its adapters, and loaded once",
  async (stage) => {
    const { output: base } = await runStage(await parentOf("olmoe"), stage);
    const { output: adapted } = await runStage(base, {
      method: "lora-quant",
      adapter: await adapterFor(base),
    });
    expect(await expectServed([base, adapted])).toBe(1);
  },
);

test("full tuning reaches the projection that borrows Tucker's factors", async () => {
  const parent = await parentOf("gpt2");
  const { output, details } = await through(parent, [
    decompose({ scheme: "tucker" }),
    recover({ mode: "full", steps: 4, rate: 1e-3 }),
  ]);
  expect((await judge(parent, output)).kl).toBeCloseTo(details.validationLoss.after, 5);
});

test("the dense export holds the same model, and routing that no stock loader has is refused", async () => {
  const parent = await parentOf("olmoe");
  const { output } = await through(parent, [
    merge(),
    decompose({ scheme: "tucker" }),
    skip({ meanK: 2 }),
  ]);
  const folder = join(newFolder(), "dense");
  mkdirSync(folder);
  await inSession((session) => EXPORTS.transformers.write(session, output, folder, new Progress()));
  expect(readJson(folder, "config.json")).not.toHaveProperty("espalier");
  expect((await judge(output, await Checkpoint.open(folder))).kl).toBeLessThan(1e-6);

  const exportsOf = ({ layout }, format) => planExports([format], { layout, files: parent.folder });
  await expect(exportsOf(await planStage(parent, ASET), "transformers")).rejects.toThrow(
    /policy: uniform/,
  );
  await expect(exportsOf(await planStage(parent, decompose({ steps: 1 })), "peft")).rejects.toThrow(
    /no other checkpoint holds/,
  );
});

test("a peft export is said to need the base that skips experts", async () => {
  const stages = [{ method: "finetune", steps: 1 }, skip({ meanK: 1 })];
  const recipe = { model: tinyModel("olmoe"), stages, exports: ["peft"] };
  const { warnings } = await planRecipe(await checkRecipe(recipe), localFolder);
  expect(warnings).toContainEqual(expect.stringMatching(/base that comes with them/));
});

test("a sensitivity sweep that is stopped goes on to the same figures", async () => {
  const [parent, stage] = [await parentOf("gpt2"), decompose({ sensitivity: true })];
  const [unbroken, resumed] = [
    await runStage(parent, stage),
    await runInterrupted(parent, stage, 2),
  ];
  expect(resumed.details.sensitivity).toHaveLength(3);
  expect(resumed.details).toEqual(unbroken.details);
});

test("saliency by the mean token merges otherwise than by the sum, and about as well", async () => {
  const parent = await parentOf("olmoe");
  const by = (saliency) => runStage(parent, merge({ saliency, pairing: "random" }));
  const [summed, averaged] = [await by("sum"), await by("mean")];
  expect(isSame(summed, averaged)).toBe(false);
  expect((await judge(parent, averaged.output)).kl).toBeLessThan(
    2 * (await judge(parent, summed.output)).kl,
  );
});
