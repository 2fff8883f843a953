import { planQuantization } from "../../../../services/compression/algorithms/quantization/quantized-model";
import { bytesOfEntry } from "../../../../services/compression/checkpoint/storage";
import { IntGrid } from "../../../../services/compression/encodings/kinds/int";
import { trainedValues } from "../../../../services/compression/methods/pe-qat";
import { measurePercentiles } from "../../../../services/compression/methods/pe-qat/calibrate";
import {
  quantizerHook,
  startingQuantizer,
  storedQuantizer,
} from "../../../../services/compression/methods/pe-qat/quantizer";
import { sum } from "../../../../services/compression/numbers";
import { Progress } from "../../../../services/compression/progress";
import { bytesOf } from "../../../../services/compression/tensor/dtype";
import { observer } from "../../../../services/compression/tensor/overlay";
import { Tensor } from "../../../../services/compression/tensor/tensor";
import { signed } from "../../../support/forms";
import { gpt2Layout } from "../../../support/gpt2-layout";
import { openTiny } from "../../../support/models";
import {
  inSession,
  isSame,
  klOf,
  runInterrupted,
  runStage,
  someSamples,
  valuesOf,
} from "../../../support/sidecar";
import { expectClose } from "../../../support/values";

const W4 = { bits: 4, groupSize: 0, symmetric: true };
const tune = async (model, options) =>
  runStage(await openTiny(model), { method: "pe-qat", ...options });

describe("the worked checks", () => {
  const start = (thresholdStart, thresholds = "channel") =>
    startingQuantizer(Tensor.of([16, 1]), Tensor.of([0.25, 1]), {
      migration: 0.5,
      thresholds,
      thresholdStart,
    });
  const quantized = (quantizer, values = Tensor.of([5, 0.4])) =>
    quantizerHook(quantizer, { bits: 4 })(values);

  test("smoothed thresholds keep both channels, and the printed ones lose the first", async () => {
    const quantizer = start("smoothed");
    expectClose(await valuesOf(Tensor.stack(Object.values(quantizer))), [8, 1, 2, 1], 1e-4);
    expectClose(
      await valuesOf(quantized(quantizer).mul(quantizer.smoothing)),
      [4.5714, 0.4286],
      1e-4,
    );
    expectClose(await valuesOf(quantized(start("printed"))), [0, 3 / 7], 1e-5);
    expectClose(await valuesOf(start("smoothed", "linear").threshold), [2], 1e-4);
  });

  test("the worked row gives 0.897959", async () => {
    const quantizer = start("smoothed");
    const grid = new IntGrid(W4, [1, 2]);
    const row = Tensor.of([[0.25, -0.6]]).mul(quantizer.smoothing);
    const ranges = grid.ranges(row);
    expect(await valuesOf(grid.codes(grid.scaled(row, ranges)))).toEqual([7, -2]);
    // The scale is rounded to BF16.
    expectClose(
      await valuesOf(grid.roundToNearest(row, ranges).mul(quantized(quantizer)).sum()),
      [0.897959],
      2e-3,
    );
  });

  test("a threshold's gradient has its boundary part and its rounding part", () =>
    inSession(async (session) => {
      const [threshold, values] = await session.trainable([
        Tensor.of([1.4]),
        Tensor.of([2, -3, 0.33, -0.95]),
      ]);
      const made = quantizerHook(
        { smoothing: Tensor.of([1]), threshold },
        { bits: 4, isTraining: true },
      )(values);
      const loss = made.mul(Tensor.of([1, 0.5, 2, -1])).sum();
      expectClose(await session.values(made), [1.4, -1.4, 0.4, -1]);
      expectClose(await session.values(loss.gradient(threshold)), [0.5 + 0.135714], 1e-5);
      expectClose(await session.values(loss.gradient(values)), [0, 0, 2, -1]);
    }));

  test("codes have 15 levels, and a token's do not depend on its batch", async () => {
    const quantizer = { smoothing: Tensor.of([1]), threshold: Tensor.of([7]) };
    const batch = signed([40, 8], 1).mul(20);
    const codes = await valuesOf(quantized(quantizer, batch));
    expect([Math.min(...codes), Math.max(...codes)]).toEqual([-7, 7]);
    expect(await valuesOf(quantized(quantizer, batch.narrow(0, 0, 1)))).toEqual(codes.slice(0, 8));
  });

  test("at the start, 0.5% of each input's calibration values are clipped, over several batches", () =>
    inSession(async (session) => {
      const input = await openTiny("gpt2");
      const [model, samples] = [await input.load(session), await someSamples(session, 100, 32)];
      expect(session.batches(samples).length).toBeGreaterThan(1);
      const stage = { session, input, samples: async () => samples };
      const percentiles = await measurePercentiles(
        stage,
        model,
        { percentile: 99.5, coverFirstToken: false },
        new Progress(),
      );
      const isClipped = (call) =>
        percentiles[7].mul(1.00001).less(call.argument(0).abs()).flatten(0, 1).sum(0);
      const [clipped] = await model.observe(samples, [
        observer(input.layout.linears()[7].module, "sum", isClipped),
      ]);
      const counts = await session.values(clipped);
      expect(Math.max(...counts)).toBe(16);
      expect(sum(counts) / counts.length).toBeGreaterThan(15);
    }));

  test("the sizes of a matrix, and of GPT-2", () => {
    const { parts } = storedQuantizer([3072, 768], { activationBits: 4, thresholds: "channel" });
    expect(
      bytesOfEntry(new IntGrid(W4, [3072, 768]).entry()) + sum(Object.values(parts).map(bytesOf)),
    ).toBe(1_191_936);
    expect(trainedValues(planQuantization(gpt2Layout(), W4).linears, 32)).toEqual({
      adapters: 4_718_592,
      channels: 64_512,
    });
  });

  test("smoothing itself changes nothing: fine grids with no clipping give the original model back", async () => {
    const parent = await openTiny("olmoe");
    const coarse = await klOf(parent, await tune("olmoe", { steps: 0 }));
    for (const migration of [0, 1]) {
      const fine = await tune("olmoe", { bits: 8, steps: 0, percentile: 100, migration });
      expect(await klOf(parent, fine)).toBeLessThan(coarse / 50);
    }
  });
});

describe("the stage", () => {
  test("survives inputs that are always zero, and a huge weight", async () => {
    const { details } = await tune("llama-awkward", { steps: 2 });
    expect(details.validationLoss.after).toBeLessThan(1);
  });

  test("gives the same weights after a stop", async () => {
    const [parent, spec] = [await openTiny("olmoe"), { method: "pe-qat", steps: 4 }];
    const resumed = await runInterrupted(parent, spec, 3);
    expect(resumed.laterOffers).toBe(1);
    expect(isSame(resumed, await runStage(parent, spec))).toBe(true);
  });
});
