/** How a result is judged, and the words that tell of it. */
import fc from "fast-check";
import { execFileSync } from "node:child_process";
import { formatBytesOf } from "../../../services/compression/quantities";
import { damageOf, tunedStageOf } from "../../../services/compression/recipe/damage";
import { failureOf } from "../../../services/compression/recipe/floor";
import { exportSnippets, shellWord } from "../../../services/compression/recipe/loading";
import { METHODS } from "../../../services/compression/recipe/methods";
import { modelCard } from "../../../services/compression/recipe/model-card";
import { verdictLabel } from "../../../services/compression/recipe/verdict";
import { describeStage } from "../../../services/compression/stage/method";
import { CHECKPOINTS, jsonIn, released } from "../../released/release";

const PLAIN = {};
const TUNES = { addsTuning: true };
const adapter = (tunedLoss, kl) => ({
  ...TUNES,
  details: { heldOut: { baseLoss: 3, tunedLoss, kl } },
});
const withRates = (stage, ...rates) => ({ ...stage, details: { rates } });

/** The original model's loss is 3 nats per token. */
function reportOf(stages, { kl = 0.1, loss = 3, esap = 0.9 } = {}) {
  return {
    parent: { perplexity: Math.exp(3) },
    result: { kl, esap, top1: 0.5, perplexity: Math.exp(loss) },
    stages: stages.map(({ details = {} }) => ({ details })),
  };
}

test.each([
  ["a near result", [PLAIN], { kl: 0.4 }, undefined],
  ["a far result", [PLAIN], { kl: 0.6 }, /^Heavy damage: KL to the original is 0.60/],
  ["tuning that moved toward its text", [TUNES], { kl: 2, loss: 2 }, undefined],
  ["tuning that did not repair", [PLAIN, TUNES], { kl: 2, loss: 4 }, /perplexity .* rose/],
  ["an adapter for other text", [adapter(5, 0.01)], { kl: 2, loss: 5 }, undefined],
  ["a ruined adapter", [adapter(1, 1)], { kl: 2, loss: 2 }, /unquantized adapter is 1.00/],
  [
    "a good adapter on a ruined base",
    [PLAIN, adapter(1, 0.01)],
    { kl: 2, loss: 3 },
    /adapter alone/,
  ],
  ["tuning that a later stage lost", [TUNES, PLAIN], { kl: 2, toTuned: 1 }, /tuned model is 1.00/],
  ["tuning that a later stage kept", [TUNES, PLAIN], { kl: 2, toTuned: 0.1 }, undefined],
  [
    "a pruning rate",
    [withRates(PLAIN, { rate: 0.15, kl: 0.2 }, { rate: 0.35, kl: 0.71 })],
    {},
    /rate of 0.35 \(KL 0.71\)\./,
  ],
  [
    "a tuned model's pruning rate",
    [withRates(TUNES, { rate: 0.35, kl: 2, perplexityRatio: 0.8 })],
    {},
    undefined,
  ],
])("damage: %s", (_, stages, figures, expected) => {
  const damage = damageOf({ stages }, reportOf(stages, figures), figures.toTuned);
  expect(damage).toEqual(expected && expect.stringMatching(expected));
  expect(tunedStageOf({ stages })).toBe("toTuned" in figures ? 0 : undefined);
});

test("a floor holds at every pruning rate, and a stage's target is a floor too", () => {
  const pruned = reportOf([withRates(PLAIN, { rate: 0.35, kl: 0.3 })]);
  const floored = (maxKl) => failureOf({ floor: { maxKl }, stages: [{}] }, pruned);
  expect([floored(0.3), floored(0.2)]).toEqual([
    undefined,
    expect.stringContaining("at a pruning rate of 0.35 is 0.3000"),
  ]);
  const aimed = (minEsap) =>
    failureOf({ stages: [{ method: "auto", minEsap }] }, reportOf([PLAIN]));
  expect([aimed(0.9), aimed(0.99)]).toEqual([
    undefined,
    expect.stringContaining("minEsap of auto is 0.99"),
  ]);
});

test("a size that fits never reads as more than its limit", () => {
  expect(formatBytesOf(2_999_999, 3e6)).toBe("2.99 of 3 MB");
  expect(formatBytesOf(870e6, 2 ** 30)).toBe("0.87 of 1.07 GB");
});

test("a method with no sentence of its own is described by its summary", () => {
  const method = {
    ...METHODS[0],
    name: "magnitude",
    summary: "Removes channels.",
    describe: undefined,
  };
  expect(describeStage(method, {}, {})).toBe("Ran magnitude. Removes channels.");
});

test("every report of the earlier release gets a card, and each method can describe its stages", () => {
  const described = new Set();
  for (const { folder, report } of CHECKPOINTS) {
    const recipe = jsonIn(folder, "recipe.json");
    const sentences = recipe.stages.map(({ method, ...options }, at) => {
      described.add(method);
      return describeStage(
        METHODS.find((one) => one.name === method),
        options,
        report.stages[at].details,
      );
    });
    const card = modelCard(recipe, report, true);
    expect(card).toContain(`**What was done.** Ran ${recipe.stages[0].method}`);
    expect([card, ...sentences].join("\n")).not.toMatch(/undefined|NaN|\[object/);
    for (const sentence of sentences) expect(sentence).toMatch(/^(?!Ran )[A-Z].*\.$/);
  }
  expect(described.size).toBeGreaterThan(12);
  const { jobs } = released.json("recorded/platform/views.json");
  expect(verdictLabel(jobs.find(({ name }) => name === "below the floor").report)).toBe(
    "below its floor",
  );
});

test("adapters are loaded on the model that they were put on, whatever stage follows", () => {
  const stagesOf = (...methods) =>
    methods.map((method, at) => ({ method, artifacts: { checkpoint: `after${at}` } }));
  const firstLine = (stages) =>
    exportSnippets("peft", "out", { recipe: { model: "artifact:original" }, report: { stages } })[0]
      .code;
  expect(firstLine(stagesOf("finetune", "expert-skipping"))).toMatch(/^espalier pull original /);
  expect(firstLine(stagesOf("quantize", "lora-quant"))).toMatch(/^espalier pull after0 /);
});

test("a shell reads any folder's name as it is", () => {
  const names = fc.string({ unit: fc.constantFrom(..."'\"\\$`!;\n a/-*~é"), minLength: 1 });
  const given = fc.sample(names, { seed: 3, numRuns: 100 });
  const printed = execFileSync("sh", ["-c", `printf '%s\\0' ${given.map(shellWord).join(" ")}`]);
  expect(printed.toString().split("\0").slice(0, -1)).toEqual(given);
});
