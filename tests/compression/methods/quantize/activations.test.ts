import { IntGrid } from "../../../../services/compression/encodings/kinds/int";
import { Tensor } from "../../../../services/compression/tensor/tensor";
import { openTiny } from "../../../support/models";
import { withOutliers } from "../../../support/outliers";
import {
  inOffloadedSession,
  inSession,
  isSame,
  klOf,
  runInterrupted,
  runStage,
} from "../../../support/sidecar";

const round = (options) => ({ method: "quantize", ...options });

describe.each(["gpt2", "olmoe", "family/qwen3"])(
  "smoothquant on %s with outlier channels",
  (name) => {
    let parent, smoothed;
    beforeAll(async () => {
      parent = await withOutliers(name, 0.01);
      smoothed = await runStage(parent, { method: "smoothquant" });
    });

    test("changes the weights and not what the model computes, and resumes", async () => {
      expect(isSame(smoothed, { output: parent })).toBe(false);
      expect(await klOf(parent, smoothed)).toBeLessThan(5e-4);
      expect(isSame(await runInterrupted(parent, { method: "smoothquant" }, 1), smoothed)).toBe(
        true,
      );
    });

    test("makes W8A8 lose far less", async () => {
      const spec = round({ activations: "int8", rounding: "nearest" });
      const plain = await klOf(parent, await runStage(parent, spec));
      expect(await klOf(parent, await runStage(smoothed.output, spec, { parent }))).toBeLessThan(
        plain / 3,
      );
    });
  },
);

test.each([
  [{ activations: "int8" }, { bits: 8, groupSize: 0 }],
  [{ activations: "fp8" }, { format: "fp8" }],
  [{ activations: "nvfp4" }, { format: "nvfp4" }],
  [{ format: "fp8", kvCache: "fp8" }, { format: "fp8" }],
])("%j loses somewhat more than its weights alone, offloaded or not", async (options, weights) => {
  const parent = await openTiny("olmoe");
  const spec = round({ ...options, rounding: "nearest" });
  const result = await runStage(parent, spec);
  const ratio =
    (await klOf(parent, result)) /
    (await klOf(parent, await runStage(parent, round({ ...weights, rounding: "nearest" }))));
  expect(ratio).toBeGreaterThan(1.02);
  expect(ratio).toBeLessThan(5);
  const offloaded = await runStage(parent, spec, { during: inOffloadedSession });
  expect(await klOf(result.output, offloaded)).toBeLessThan(0.5 * (await klOf(parent, result)));
});

test.each([
  ["olmoe", { activations: "int8", bits: 3 }, /bits: 8/],
  ["olmoe", { activations: "fp8", format: "nvfp4" }, /format: fp8/],
  ["olmoe", { activations: "int8", maxBytes: 1e6 }, /none to choose/],
  ["llama", { activations: "nvfp4" }, /16 do not divide the 72 inputs/],
  ["family/deepseek_v3", { kvCache: "fp8" }, /latents/],
  ["family/mamba2", { kvCache: "fp8" }, /no attention/],
  ["olmoe", { ranges: "fit", rounding: "nearest" }, /rounding: gptq/],
])("%s refuses %j", async (name, options, message) =>
  expect(runStage(await openTiny(name), round(options))).rejects.toThrow(message),
);

describe.each([true, false])("a fitted grid with symmetric: %s", (symmetric) => {
  const spec = round({ bits: 3, rounding: "gptq", symmetric });

  test("has less weighted error than a searched one, with a short last group", async () => {
    const grid = new IntGrid({ bits: 3, groupSize: 32, symmetric }, [64, 72]);
    const W = Tensor.uniform(grid.shape, 1).sub(0.5).pow(3);
    const importance = Tensor.uniform([1, 72], 2).pow(4);
    const errorWith = (ranges) =>
      grid.roundToNearest(W, ranges).sub(W).pow(2).mul(importance).sum();
    const errors = [grid.ranges(W, 2), grid.ranges(W, 2, importance)].map(errorWith);
    const [searched, fitted] = await inSession((session) => session.values(Tensor.stack(errors)));
    expect(fitted).toBeLessThan(0.9 * searched);
  });

  test("has scales that a server's BF16 holds exactly", async () => {
    const { output } = await runStage(await openTiny("family/llama"), spec);
    const { scales } = output.parts(output.layout.linears()[0].weight);
    const [stored, served] = await inSession((session) =>
      session.fetch([scales.cast("F32"), scales.cast("BF16").cast("F32")]),
    );
    expect(served.values).toEqual(stored.values);
    expect(stored.values.some((scale) => scale < 0)).toBe(symmetric);
  });
});
