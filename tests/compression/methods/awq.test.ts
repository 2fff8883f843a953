import { checkRecipe } from "../../../services/compression/recipe/parse";
import { planRecipe } from "../../../services/compression/recipe/plan-recipe";
import { localFolder } from "../../../services/compression/sources/local";
import { calibrationText, readJson } from "../../support/fixtures";
import { tinyModel } from "../../support/models";
import { withOutliers } from "../../support/outliers";
import { inOffloadedSession, isSame, klOf, runInterrupted, runStage } from "../../support/sidecar";

const AWQ = { method: "awq" };
const RTN = { method: "quantize", rounding: "nearest", bits: 3, groupSize: 16, symmetric: true };

async function planned(stages, model = "gpt2") {
  const recipe = { model: tinyModel(model), data: { calibration: calibrationText() }, stages };
  return planRecipe(await checkRecipe(recipe), localFolder);
}

describe.each(["gpt2", "olmoe", "family/qwen3"])("on %s with outlier channels", (name) => {
  let parent;
  beforeAll(async () => (parent = await withOutliers(name)));

  test("alone, it changes the weights and not what the model computes", async () => {
    const result = await runStage(parent, AWQ);
    expect(isSame(result, { output: parent })).toBe(false);
    expect(readJson(result.output.path, "config.json").espalier).toBeUndefined();
    expect(await klOf(parent, result)).toBeLessThan(2e-4);
  });

  test("round to nearest loses far less after it, and less again with clipping", async () => {
    const klAfter = async (spec) => {
      const { output } = await runStage(parent, spec, { next: RTN });
      return klOf(parent, await runStage(output, RTN, { parent }));
    };
    const [plain, scaled, clipped] = [
      await klOf(parent, await runStage(parent, RTN)),
      await klAfter({ ...AWQ, clip: false }),
      await klAfter(AWQ),
    ];
    expect(scaled).toBeLessThan(plain / 2);
    expect(clipped).toBeLessThan(scaled);
  });
});

test("it gives the same bytes offloaded, and when it resumes", async () => {
  const parent = await withOutliers("olmoe");
  const whole = await runStage(parent, AWQ, { next: RTN });
  expect(
    isSame(whole, await runStage(parent, AWQ, { next: RTN, during: inOffloadedSession })),
  ).toBe(true);
  expect(isSame(whole, await runInterrupted(parent, AWQ, 1, { next: RTN }))).toBe(true);
});

test.each([
  [[], { bits: 4, groupSize: 32, symmetric: true, clip: false }],
  [[{ ...RTN, symmetric: false }], { bits: 3, groupSize: 16, symmetric: false, clip: true }],
  [[{ method: "quantize", bits: 3 }], { bits: 3, symmetric: false, clip: false }],
  [[{ ...RTN, rounding: "gptq" }], { bits: 3, clip: false }],
  [[{ ...RTN, overrides: [{ pattern: "*.mlp", bits: 8 }] }], { bits: 3, clip: false }],
])("before %j, its defaults are %j", async (later, defaults) => {
  expect((await planned([AWQ, ...later])).recipe.stages[0]).toMatchObject(defaults);
});

test("a quantized model is refused", async () => {
  await expect(planned([RTN, AWQ])).rejects.toThrow(
    /is quantized, and cannot be rescaled. Put this stage first/,
  );
});
