import { join } from "node:path";
import { storedBytes } from "../../../../services/compression/checkpoint/storage";
import { adapterRank } from "../../../../services/compression/encodings/kinds/adapter";
import { EXPORTS } from "../../../../services/compression/exports";
import { Progress } from "../../../../services/compression/progress";
import { sideBySide, truncated } from "../../../../services/compression/tensor/low-rank";
import { newFolder, readJson } from "../../../support/fixtures";
import { signed } from "../../../support/forms";
import { openTiny } from "../../../support/models";
import {
  inSession,
  isSame,
  judge,
  klOf,
  runInterrupted,
  runStage,
  valuesOf,
} from "../../../support/sidecar";
import { withReaders } from "../../../support/user";
import { expectClose } from "../../../support/values";

const LORA = { method: "finetune", steps: 6, rank: 4, rate: 0.003 };
const FULL = { method: "finetune", mode: "full", steps: 6 };
const lossOf = async (parent, { output }) => Math.log((await judge(parent, output)).perplexity);
const wholeOf = (checkpoint, name) =>
  valuesOf(checkpoint.rows(name)(0, checkpoint.layout.entry(name).shape[0]));

describe("as a first stage", () => {
  test.each([
    ["gpt2", LORA],
    ["olmoe", LORA],
    ["gpt2", FULL],
    ["qwen3-moe", FULL],
  ])("on %s, %j learns the text and saves what it learned", async (name, spec) => {
    const parent = await openTiny(name);
    const tuned = await runStage(parent, spec);
    const { before, after } = tuned.details.validationLoss;
    expect(tuned.plan.options.loss).toBe("ce");
    expect(after).toBeLessThan(before - 0.02);
    expect(await lossOf(parent, tuned)).toBeCloseTo(after, 3);
    expect(tuned.output.bytes).toBe(storedBytes(tuned.plan.layout));
  });

  test("an untrained adapter changes nothing", async () => {
    const parent = await openTiny("olmoe");
    expect(await klOf(parent, await runStage(parent, { ...LORA, steps: 0 }))).toBeLessThan(1e-9);
  });

  test("merging gives the same model as a stock checkpoint, and a later stage may quantize either", async () => {
    const parent = await openTiny("gpt2");
    const [beside, merged] = [
      await runStage(parent, LORA),
      await runStage(parent, { ...LORA, merge: true }),
    ];
    expect(readJson(merged.output.path, "config.json").espalier).toBeUndefined();
    expect(await klOf(beside.output, merged)).toBeLessThan(1e-6);
    const quantized = await runStage(beside.output, {
      method: "quantize",
      bits: 8,
      overrides: [{ pattern: "attn", skip: true }],
    });
    expect(await klOf(merged.output, quantized)).toBeLessThan(
      0.01 * (await klOf(parent, quantized)),
    );
  });

  test("a second adapter joins the first", async () => {
    const parent = await openTiny("gpt2");
    const first = await runStage(parent, LORA);
    const second = await runStage(
      first.output,
      { ...LORA, loss: "ce", layers: ["mlp"] },
      { parent },
    );
    const { layout } = second.output;
    expect(
      layout
        .linears()
        .slice(0, 4)
        .map(({ weight }) => adapterRank(layout.entry(weight))),
    ).toEqual([4, 4, 8, 8]);
    expect(await lossOf(parent, second)).toBeCloseTo(second.details.validationLoss.after, 3);
  });

  test("frozen embeddings stay as they were, and the rest moves", async () => {
    const parent = await openTiny("gpt2");
    const { output } = await runStage(parent, { ...FULL, freezeEmbeddings: true });
    const [table, norm] = ["transformer.wte.weight", "transformer.ln_f.weight"];
    expect(await wholeOf(output, table)).toEqual(await wholeOf(parent, table));
    expect(await wholeOf(output, norm)).not.toEqual(await wholeOf(parent, norm));
  });

  test.each([LORA, FULL])(
    "averages its runs, and goes on after a stop in the second: %j",
    async (spec) => {
      const [parent, twice] = [await openTiny("gpt2"), { ...spec, runs: 2, steps: 3, batch: 2 }];
      const averaged = await runStage(parent, twice);
      const { runLosses, validationLoss } = averaged.details;
      expect(runLosses[0]).not.toBe(runLosses[1]);
      expect(validationLoss.after).toBeLessThan(Math.max(...runLosses));
      const resumed = await runInterrupted(parent, twice, 4);
      expect(resumed.laterOffers).toBe(2);
      expect(isSame(resumed, averaged)).toBe(true);
    },
  );

  test("averaged adapters are the best fit to the mean of their products", async () => {
    const [up, down] = sideBySide(
      [1, 2].map((seed) => [signed([9, 2], seed), signed([2, 7], 10 + seed)]),
    );
    const [keptUp, keptDown] = truncated([up, down], 2);
    const left = await valuesOf(up.matmul(down).sub(keptUp.matmul(keptDown)).svd().s);
    expectClose(left.slice(0, 2), (await valuesOf(up.matmul(down).svd().s)).slice(2, 4), 1e-5);
  });
});

describe("recovery training", () => {
  test.each([
    ["olmoe", { method: "evo-esap", sparsity: 0.3, search: "uniform" }],
    ["gpt2", { method: "quantize", bits: 3, symmetric: false, head: true }],
    ["llama", { method: "quantize", format: "nvfp4" }],
    ["olmoe", { method: "pe-qat", bits: 3, activationBits: 8, steps: 0 }],
    ["gpt2", { method: "reallm", steps: 0, vectorLength: 1 }],
  ])("on %s, either mode mends %j and keeps its compression", async (name, stage) => {
    const parent = await openTiny(name);
    const { output: damaged } = await runStage(parent, stage);
    const { kl } = await judge(parent, damaged);
    const full = await runStage(damaged, { ...FULL, steps: 10 }, { parent });
    const lora = await runStage(damaged, { method: "finetune", steps: 10, rank: 4 }, { parent });
    for (const recovered of [full, lora]) {
      expect(recovered.plan.options.loss).toBe("kl");
      expect(recovered.details.validationLoss.after).toBeLessThan(0.97 * kl);
      expect((await klOf(parent, recovered)) / recovered.details.validationLoss.after).toBeCloseTo(
        1,
        1,
      );
      expect(recovered.output.layout.activationHooks).toEqual(damaged.layout.activationHooks);
      const { weight } = parent.layout.linears().at(-1);
      if (!damaged.layout.isEncoded) continue;
      expect(await valuesOf(recovered.output.parts(weight).codes)).toEqual(
        await valuesOf(damaged.parts(weight).codes),
      );
    }
    expect(full.output.bytes).toBe(damaged.bytes);
  });

  test("refuses what would undo a stage, or could not work", async () => {
    const parent = await openTiny("gpt2");
    const { output } = await runStage(parent, { method: "quantize" });
    await expect(runStage(output, { ...LORA, merge: true })).rejects.toThrow(/merging would undo/);
    await expect(runStage(parent, { ...LORA, layers: ["q_proj"] })).rejects.toThrow(
      /matches "q_proj".*c_attn/,
    );
    await expect(runStage(parent, { ...LORA, length: 1e6 })).rejects.toThrow(/reads at most/);
    const adapted = await runStage(parent, { ...LORA, steps: 0 });
    await expect(runStage(adapted.output, { method: "evo-esap", sparsity: 0.25 })).rejects.toThrow(
      /merge: true/,
    );
  });
});

test("PEFT gives the evaluated logits from the export", async () => {
  const cases = [
    ["gpt2", {}],
    ["qwen3-moe", { rank: 40, alpha: 8 }],
    ["qwen3-moe", { layers: ["down_proj"] }],
    ["family/deepseek_v2", {}],
    ["family/nemotron_h", { layers: ["up_proj", "q_proj", "in_proj"] }],
    ["family/gpt_oss", {}],
    ["family/mixtral", {}],
  ];
  const [requests, fingerprints] = [[], []];
  for (const [name, options] of cases) {
    const parent = await openTiny(name);
    const { output } = await runStage(parent, { ...LORA, steps: 3, rate: 0.01, ...options });
    const adapter = join(newFolder(), "peft");
    await inSession((session) => EXPORTS.peft.write(session, output, adapter, new Progress()));
    const { fingerprint, kl } = await judge(parent, output);
    expect(kl).toBeGreaterThan(1e-3);
    fingerprints.push(fingerprint);
    requests.push({ folder: parent.path, adapter, tokens: fingerprint.tokens, dtype: "float32" });
  }
  const answers = await withReaders("load_exports.py", requests);
  for (const [at, answer] of answers.entries()) {
    expect(answer.error).toBeUndefined();
    expectClose(answer.topLogits, fingerprints[at].topLogits, 1e-4);
    expectClose(answer.nextTokenLogits, fingerprints[at].nextTokenLogits, 1e-4);
  }
});
