import { planQuantization } from "../../../../services/compression/algorithms/quantization/quantized-model";
import { learningRateShare } from "../../../../services/compression/algorithms/train/train";
import { bytesOfEntry } from "../../../../services/compression/checkpoint/storage";
import { IntGrid } from "../../../../services/compression/encodings/kinds/int";
import { trainedValues } from "../../../../services/compression/methods/lr-qat";
import { fakeQuantizePerToken } from "../../../../services/compression/methods/lr-qat/activations";
import {
  AdaptedMatrix,
  baseFormat,
} from "../../../../services/compression/methods/lr-qat/adapted-matrix";
import { settle } from "../../../../services/compression/methods/lr-qat/options";
import { range, sum } from "../../../../services/compression/numbers";
import { Tensor } from "../../../../services/compression/tensor/tensor";
import { gpt2Layout } from "../../../support/gpt2-layout";
import { openTiny, weightsOf } from "../../../support/models";
import { inSession, judge, runStage, valuesOf } from "../../../support/sidecar";
import { expectClose } from "../../../support/values";

const gridOf = (bits, shape, groupSize = 0, symmetric = true) =>
  new IntGrid({ bits, groupSize, symmetric }, shape);
const tune = async (model, options, setting = undefined) =>
  runStage(await openTiny(model), { method: "lr-qat", ranges: "search", ...options }, setting);
const tunedWeights = async (...given) => weightsOf((await tune(...given)).output);

describe("the worked checks", () => {
  test("a Q4.4 base lets a small correction move a code, and an INT-4 base does not", () =>
    inSession(async (session) => {
      const grid = gridOf(4, [1, 4]);
      const scaled = grid.scaled(Tensor.of([[0.7, -0.33, 0.12, -0.04]]), {
        scale: Tensor.of(0.1),
        zero: 0,
      });
      const [fixed, integer] = [baseFormat("fixed", grid), baseFormat("integer", grid)];
      const base = fixed.thaw(fixed.freeze(scaled));
      expect(await session.values(fixed.freeze(scaled))).toEqual([112, -53, 19, -6]);
      expect(await session.values(base)).toEqual([7, -3.3125, 1.1875, -0.375]);

      const [correction] = await session.trainable([Tensor.of([0.6, -0.3, 0.35, -0.05])]);
      const codes = grid.codes(base.add(correction));
      expectClose(await session.values(codes), [7, -4, 2, 0]);
      expect(await session.values(codes.sum().gradient(correction))).toEqual([0, 1, 1, 1]);

      expect(await session.values(integer.freeze(scaled))).toHaveLength(2);
      const stuck = grid.codes(integer.thaw(integer.freeze(scaled)).add(correction));
      expectClose(await session.values(stuck), [7, -3, 1, 0]);
    }));

  test("a code at either end of the range still passes its gradient", () =>
    inSession(async (session) => {
      const [scaled] = await session.trainable([Tensor.of([-8.6, -8.2, 7.2, 7.6])]);
      const gradient = gridOf(4, [1, 4]).codes(scaled).sum().gradient(scaled);
      expect(await session.values(gradient)).toEqual([0, 1, 1, 0]);
    }));

  test.each([
    ["float32", 4, 0],
    ["fixed", 4, 0.031],
    ["fixed", 3, 0.016],
  ])(
    "at training step 0 a %s base at %i bits differs from RTN in %f of the codes",
    (base, bits, share) =>
      inSession(async (session) => {
        const grid = gridOf(bits, [256, 512]);
        const matrix = Tensor.uniform(grid.shape, 1).sub(0.5);
        const ranges = grid.ranges(matrix);
        const adapted = await AdaptedMatrix.create(
          session,
          grid,
          { scaled: grid.scaled(matrix, ranges), ranges },
          { base, rank: 4, alpha: 1 },
          2,
        );
        const same = adapted.codes().equal(grid.codes(grid.scaled(matrix, ranges)));
        const [agreement] = await session.values(same.cast("F64").mean());
        expectClose([1 - agreement], [share], share / 10);
      }),
  );

  test.each([2, 4, 5, 6, 8])(
    "at %i bits, a negligible correction moves few codes of the default base",
    (bits) =>
      inSession(async (session) => {
        const grid = gridOf(bits, [256, 512]);
        const scaled = Tensor.uniform(grid.shape, 1)
          .sub(0.5)
          .mul(2 * grid.high);
        const movedShare = async (base) => {
          const format = baseFormat(base, grid);
          const frozen = format.thaw(format.freeze(scaled));
          const same = grid.codes(frozen.add(1e-4)).equal(grid.codes(frozen.sub(1e-4)));
          return 1 - (await session.values(same.cast("F64").mean()))[0];
        };
        expect(await movedShare(settle({ bits, steps: 30 }).base)).toBeLessThan(0.006);
        if (bits < 8) expect(await movedShare("fixed")).toBeCloseTo(2 ** (bits - 8), 2);
      }),
  );

  test("fixed point rounds twice", async () => {
    const grid = gridOf(4, [1, 1]);
    const format = baseFormat("fixed", grid);
    expect(await valuesOf(grid.codes(format.thaw(format.freeze(Tensor.of([1.48])))))).toEqual([2]);
  });

  test("an integer base starts from the SVD of the quantization error", () =>
    inSession(async (session) => {
      const grid = gridOf(3, [6, 10]);
      const matrix = Tensor.uniform(grid.shape, 3).sub(0.5);
      const ranges = grid.ranges(matrix);
      const settings = { base: "integer", rank: 32, alpha: 2 };
      const scaled = grid.scaled(matrix, ranges);
      const [a, b] = (await AdaptedMatrix.create(session, grid, { scaled, ranges }, settings, 0))
        .adapters;
      // The rank is capped at 6, which holds all of it.
      const fit = await session.values(a.matmul(b).mul(2 / 6));
      expectClose(fit, await session.values(scaled.sub(grid.codes(scaled))), 1e-5);
    }));

  test("the range search picks the worked scales", async () => {
    const grid = gridOf(3, [1, 8]);
    const matrix = Tensor.of([[1, 0.45, -0.5, 0.2, -0.15, 0.12, 0.18, -0.22]]);
    const [minMax, squares, steeper] = [undefined, 2, 3.5].map((power) =>
      grid.ranges(matrix, power),
    );
    const errorOf = (ranges) =>
      grid
        .dequantize(grid.codes(grid.scaled(matrix, ranges)), ranges)
        .sub(matrix)
        .pow(2)
        .sum();
    // Scales are rounded to BF16.
    expectClose(
      await valuesOf(Tensor.stack([squares.scale, steeper.scale])),
      [0.27, 0.283333],
      1e-3,
    );
    expectClose(
      await valuesOf(Tensor.stack([squares, minMax].map(errorOf))),
      [0.0901, 0.1324],
      1e-3,
    );
  });

  test("an asymmetric 2-bit grid uses its four levels, and holds zero", async () => {
    const grid = gridOf(2, [1, 4], 0, false);
    const matrix = Tensor.of([[0.9, -0.6, 0.2, -0.1]]);
    const ranges = grid.ranges(matrix);
    const codes = grid.codes(grid.scaled(matrix, ranges));
    expectClose(await valuesOf(grid.dequantize(codes, ranges)), [1, -0.5, 0, 0]);
    expect(await valuesOf(grid.parts(codes, ranges).codes)).toEqual([0b01_01_00_11]);
  });

  test("the sizes of a matrix, and of GPT-2", () => {
    const grids = [gridOf(4, [3072, 768]), gridOf(3, [3072, 768]), gridOf(3, [3072, 768], 128)];
    expect(grids.map((grid) => bytesOfEntry(grid.entry()))).toEqual([1_185_792, 890_880, 921_600]);

    const planned = planQuantization(gpt2Layout(), { bits: 4, groupSize: 0, symmetric: true });
    const names = planned.linears.map(({ linear }) => linear.weight);
    expect(trainedValues(planned.linears, 32)).toEqual({ adapters: 4_718_592, scales: 82_944 });
    expect(sum(names.map((name) => bytesOfEntry(planned.layout.entry(name))))).toBe(42_633_216);
    expect(sum([...planned.layout.entries.values()].map(bytesOfEntry))).toBe(121_643_520);
  });

  test("the learning rate warms up over a tenth of the run, and then falls", () => {
    const shares = range(20).map((step) => learningRateShare(step, 20));
    expectClose([...shares.slice(0, 3), shares[19]], [0.5, 1, 18 / 19, 1 / 19]);
    expect(learningRateShare(0, 1)).toBe(1);
  });
});

describe("the stage", () => {
  test.each([2, 3, 4, 5, 6, 7, 8])(
    "at %i bits saves the model that it trained, in a file of RTN's size",
    async (bits) => {
      const tuned = await tune("olmoe", { bits, steps: 4 });
      const stage = { method: "quantize", bits, symmetric: bits > 2 };
      const quantized = await runStage(await openTiny("olmoe"), stage);
      expect(tuned.output.bytes).toBe(quantized.output.bytes);
      expect(tuned.details.bitsPerWeight).toBeCloseTo(bits + (bits > 2 ? 16 : 18) / 32);
      expect(tuned.details.codesChanged).toBeGreaterThan(0);
      expect((await judge(await openTiny("olmoe"), tuned.output)).kl).toBeCloseTo(
        tuned.details.validationLoss.after,
        7,
      );
    },
  );

  test("with no steps and min-max ranges is RTN", async () => {
    const quantized = await runStage(await openTiny("gpt2"), { method: "quantize" });
    expect(
      (await tunedWeights("gpt2", { steps: 0, ranges: "minmax" })).equals(
        weightsOf(quantized.output),
      ),
    ).toBe(true);
  });
});

describe("activations, keys and values", () => {
  test("each token has an asymmetric grid of its own", async () => {
    const tokens = Tensor.of([
      [0.9, -0.6, 0.2, -0.1],
      [3, 1.2, 0.4, 1.6],
      [0, 0, 0, 0],
    ]);
    expectClose(
      await valuesOf(fakeQuantizePerToken(tokens, 2)),
      [1, -0.5, 0, 0, 3, 1, 0, 2, 0, 0, 0, 0],
    );
  });

  test("a model with no attention has no KV cache to quantize", () =>
    expect(tune("family/mamba2", { kvBits: 4 })).rejects.toThrow(/no keys or values/));
});
