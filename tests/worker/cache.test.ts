import { readFileSync } from "node:fs";
import { sum } from "../../services/compression/numbers";
import { calibrationText, fileWith, heldOutText } from "../support/fixtures";
import { tinyModel } from "../support/models";
import { request, runJob, usePlatform, weightsHash } from "../support/platform";
import { tinyRecipe } from "../support/recipes";

usePlatform();

const STAGES = [
  { method: "evo-esap", sparsity: 0.4 },
  { method: "lr-qat", steps: 2, ranges: "minmax" },
];
// Other files share this platform, and its cache, but not this seed.
const recipe = { ...tinyRecipe("gpt2", STAGES), seed: 977 };
const withData = (data) => ({ ...recipe, data: { ...recipe.data, ...data } });
const withText = (content) =>
  withData({
    calibration: { ...recipe.data.calibration, source: fileWith("other-name.txt", content) },
  });
const text = readFileSync(calibrationText(), "utf8");

let first;
beforeAll(async () => {
  first = await runJob(recipe);
});

test("a first run computes each stage, and sets the search beside uniform on held-out text", () => {
  expect(first.report.stages.map(({ cached }) => cached)).toEqual([false, false]);
  const figures = { kl: expect.any(Number), esap: expect.any(Number) };
  expect(first.report.stages[0].details.heldOut).toEqual({ uniform: figures, searched: figures });
});

test("a report says where the time went, and which kernels ran", async () => {
  const { seconds, spent, steps, kernels } = first.report.performance;
  const [{ kernels: form }] = (await (await request("/v1/workers")).json()).items;
  expect(sum(Object.values(spent))).toBeCloseTo(seconds, 6);
  expect(Math.min(...Object.values(spent))).toBeGreaterThanOrEqual(0);
  expect(spent.store).toBeGreaterThan(0);
  expect(steps.map(({ name }) => name)).toEqual(["prepare", "evo-esap", "lr-qat", "evaluate"]);
  expect(steps.map(({ sidecar }) => "step" in sidecar)).toEqual([false, false, true, false]);
  // 12 projections: the GPTQ start, two scorings, and two training steps that each quantize twice.
  expect(kernels).toContainEqual({ name: "rounding", form, calls: 12 * (3 + 2 * 2) });
});

test("a repeated job never calls the sidecar, and its report says so", async () => {
  const { spent, kernels } = (await runJob(recipe)).report.performance;
  expect([spent.sidecar, kernels]).toEqual([0, []]);
});

test.each([
  ["nothing", () => recipe, [true, true]],
  ["the job's and the file's names", () => ({ ...withText(text), name: "another" }), [true, true]],
  ["the defaults, written out", () => first.recipe, [true, true]],
  [
    "the evaluation",
    () => withData({ evaluation: { source: heldOutText(), samples: 3 } }),
    [true, true],
  ],
  [
    "the last stage",
    () => ({ ...recipe, stages: [STAGES[0], { ...STAGES[1], bits: 3 }] }),
    [true, false],
  ],
  ["the training data", () => withData({ training: { samples: 5 } }), [true, false]],
  ["one word of the text", () => withText(text.replace("Ishmael", "Ahab")), [false, false]],
  ["one weight", () => ({ ...recipe, model: tinyModel("gpt2-changed") }), [false, false]],
])(
  "after a change of %s, the stages come from the cache as they should",
  async (_name, change, cached) => {
    const job = await runJob(change());
    expect(job.report.stages.map((stage) => stage.cached)).toEqual(cached);
    expect((await weightsHash(job)) === (await weightsHash(first))).toBe(cached[1]);
  },
);
