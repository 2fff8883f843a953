/** Distillation that does harm leaves the result that no training gives. */
import { openTiny } from "../../support/models";
import { isSame, klOf, runStage } from "../../support/sidecar";
import { tunedFrom } from "../../support/tuned";

const HELD_OUT = { validation: undefined };
const BRIEF = { steps: 3, batch: 2 };

async function expectUndone(input, spec, settings = {}, idle = { steps: 0 }) {
  const trained = await runStage(input, { ...BRIEF, ...spec }, { ...HELD_OUT, ...settings });
  const untrained = await runStage(input, { ...BRIEF, ...spec, ...idle }, settings);
  expect(trained.details).toMatchObject({ isTrainingKept: false, validationSamples: 2 });
  expect(trained.warnings).toContainEqual(expect.stringContaining("kept its untrained result"));
  expect(await klOf(untrained.output, trained)).toBeLessThan(1e-6);
  return [trained, untrained];
}

test.each([
  { method: "lr-qat", rate: 1, scaleRate: 0.1, ranges: "search", start: "gptq" },
  { method: "pe-qat", rate: 0.1 },
  { method: "uniql", learningRate: 0.1 },
  { method: "ddp", sparsity: 0.5, rate: 1 },
])("%j", async (spec) => {
  expect(isSame(...(await expectUndone(await openTiny("llama"), spec)))).toBe(true);
});

test("reallm", async () => {
  const spec = { method: "reallm", rate: 1, blockSteps: 0, rank: 2, vectorLength: 1 };
  await expectUndone(await openTiny("llama"), spec);
});

test("decompose, whose factors leave room for adapters only if it trains", async () => {
  await expectUndone(
    await openTiny("llama"),
    { method: "decompose", rate: 0.5 },
    {},
    { rate: 1e-12 },
  );
});

test.each(["lora", "full"])("finetune with mode: %s", async (mode) => {
  const parent = await openTiny("llama");
  const { output } = await runStage(parent, { method: "quantize" });
  await expectUndone(output, { method: "finetune", mode, rate: 0.05 }, { parent });
});

test("me-switch", async () => {
  const base = await openTiny("llama");
  await expectUndone(await tunedFrom(base, 1), { method: "me-switch", base: base.path, rate: 1 });
});

test("supervised training is kept, and its held-out loss shows the harm", async () => {
  const spec = { method: "finetune", mode: "full", steps: 1, batch: 4, rate: 0.5 };
  const parent = await openTiny("llama");
  const tuned = await runStage(parent, spec, HELD_OUT);
  expect(tuned.details).toMatchObject({ isTrainingKept: true, validationSamples: 4 });
  expect(tuned.details.validationLoss.after).toBeGreaterThan(tuned.details.validationLoss.before);
  expect(await klOf(parent, tuned)).toBeGreaterThan(0.1);
});
