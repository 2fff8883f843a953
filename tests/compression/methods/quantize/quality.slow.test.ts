/** What GPTQ and searched ranges gain, on each kind of model. */
import { openTiny } from "../../../support/models";
import { klOf, runCharted, runStage } from "../../../support/sidecar";

const GPTQ = { method: "quantize", rounding: "gptq", bits: 3 };
const quantized = async (model, options, settings = undefined) =>
  runStage(await openTiny(model), { method: "quantize", ...options }, settings);

describe("GPTQ", () => {
  test.each([
    "gpt2",
    "olmoe",
    "family/gpt_oss",
    "family/nemotron_h",
    "family/deepseek_v2",
    "llama",
  ])(
    "on %s loses far less than RTN with the same ranges, in a file of the same size",
    async (name) => {
      const parent = await openTiny(name);
      const nearest = await quantized(name, { bits: 3, symmetric: true, ranges: "search" });
      const gptq = await runCharted(parent, { ...GPTQ, symmetric: true });
      expect(await klOf(parent, gptq)).toBeLessThan(0.7 * (await klOf(parent, nearest)));
      expect(gptq.output.bytes).toBe(nearest.output.bytes);
      expect(gptq.charts).toEqual(["rounding-error"]);
      for (const block of gptq.details.blocks) expect(block.gptq).toBeLessThan(block.nearest);
    },
  );
});

describe("float grids", () => {
  test("FP8 loses less than NVFP4, which searched ranges and GPTQ each improve", async () => {
    const parent = await openTiny("llama");
    const kls = [];
    for (const options of [
      { format: "fp8" },
      { format: "nvfp4", rounding: "gptq" },
      { format: "nvfp4", ranges: "search" },
      { format: "nvfp4" },
    ]) {
      kls.push(await klOf(parent, await quantized("llama", options)));
    }
    expect(kls).toEqual([...new Set(kls)].sort((a, b) => a - b));
  });
});
