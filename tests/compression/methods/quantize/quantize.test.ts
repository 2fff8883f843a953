import fc from "fast-check";
import { factorHessian, gptq } from "../../../../services/compression/algorithms/quantization/gptq";
import { saveCheckpoint } from "../../../../services/compression/checkpoint/save-checkpoint";
import { Fp8Grid } from "../../../../services/compression/encodings/kinds/fp8";
import { IntGrid } from "../../../../services/compression/encodings/kinds/int";
import { Nvfp4Grid } from "../../../../services/compression/encodings/kinds/nvfp4";
import { matches } from "../../../../services/compression/families/layer-patterns";
import { quantize } from "../../../../services/compression/methods/quantize";
import { mean, range } from "../../../../services/compression/numbers";
import { withDefaults } from "../../../../services/compression/stage/method";
import { runPure } from "../../../../services/compression/tensor/program";
import { Progress } from "../../../../services/compression/progress";
import { Tensor } from "../../../../services/compression/tensor/tensor";
import { newFolder, readJson } from "../../../support/fixtures";
import { signed } from "../../../support/forms";
import { openTiny } from "../../../support/models";
import {
  inOffloadedSession,
  inSession,
  isSame,
  klOf,
  runInterrupted,
  runStage,
  valuesOf,
} from "../../../support/sidecar";
import { expectClose } from "../../../support/values";

const GPTQ = { method: "quantize", rounding: "gptq", bits: 3, symmetric: true };
const quantized = async (model, options, settings = undefined) =>
  runStage(await openTiny(model), { method: "quantize", ...options }, settings);

function inverse(matrix) {
  const rows = matrix.map((row, at) => [...row, ...row.map((_, column) => Number(column === at))]);
  for (const [at, pivot] of rows.entries()) {
    const divisor = pivot[at];
    pivot.forEach((value, column) => (pivot[column] = value / divisor));
    for (const row of rows.filter((other) => other !== pivot)) {
      const factor = row[at];
      row.forEach((value, column) => (row[column] = value - factor * pivot[column]));
    }
  }
  return rows.map((row) => row.slice(matrix.length));
}

/** The paper's update, with a new inverse for the inputs that are left at each step. */
function byThePaper(row, H, order, nearest) {
  const weights = [...row];
  for (const [done, column] of order.entries()) {
    const left = order.slice(done);
    const [first] = inverse(left.map((one) => left.map((other) => H[one][other])));
    const error = (weights[column] - nearest(weights[column], column)) / first[0];
    left.forEach((other, at) => (weights[other] -= error * first[at]));
  }
  return weights;
}

describe("GPTQ", () => {
  test.each([
    [true, true],
    [false, false],
  ])("gives the paper's codes (activation order %s, symmetric %s)", (activationOrder, symmetric) =>
    inSession(async (session) => {
      const width = 70;
      const grid = new IntGrid({ bits: 3, groupSize: 16, symmetric }, [2, width]);
      const inputs = signed([200, width], 1)
        .add(signed([200, 1], 2))
        .mul(Tensor.uniform([width], 3).add(0.5));
      const [matrix, gram] = await session.keep([
        signed(grid.shape, 4),
        inputs.transpose().matmul(inputs),
      ]);
      const ranges = grid.ranges(matrix);
      const hessians = { halfH: inputs.halfGram().unsqueeze(0), tokens: [200] };
      const settings = { damping: 0.01, activationOrder };
      const factors = await factorHessian(session, hessians, width, settings);
      const made = await gptq({ grid, W: matrix, rangesFor: () => ranges }, factors);

      const H = await session.rows(gram);
      const rising = range(width).sort((a, b) => H[a][a] - H[b][b]);
      const damping = 0.01 * mean(H.map((row, at) => row[at]));
      H.forEach((row, at) => (row[at] += damping));
      const scales = await session.rows(ranges.scale.flatten(1));
      const zeros = await session.rows(ranges.scale.mul(0).add(ranges.zero).flatten(1));
      const expected = (await session.rows(matrix)).flatMap((row, at) =>
        byThePaper(
          row,
          H,
          activationOrder ? rising.toReversed() : range(width),
          (value, column) => {
            const [scale, zero] = [scales, zeros].map((each) => each[at][column >> 4]);
            return (Math.min(3, Math.max(-4, Math.round(value / scale + zero))) - zero) * scale;
          },
        ),
      );
      expectClose(await session.values(grid.roundToNearest(made.W, ranges)), expected, 1e-5);
      expect(expected).not.toEqual(await session.values(grid.roundToNearest(matrix, ranges)));
      expect(factors.fallbacks).toEqual([]);
    }),
  );

  test("falls back for each matrix of an expert tensor alone, and says why", () =>
    inSession(async (session) => {
      const grid = new IntGrid({ bits: 3, groupSize: 0, symmetric: true }, [6, 4, 8]);
      const sound = signed([64, 8], 1);
      const indefinite = Tensor.zeros([8, 8])
        .add(1.05)
        .sub(Tensor.zeros([8]).add(0.05).asDiagonal());
      const grams = [
        sound.halfGram(),
        Tensor.zeros([8, 8]),
        sound.halfGram().div(0),
        Tensor.zeros([1, 8]).add(1).halfGram(),
        sound.mul(Tensor.of([1, 1, 0, 1, 1, 1, 1, 1])).halfGram(),
        indefinite,
      ];
      const matrix = signed(grid.shape, 3);
      const ranges = grid.ranges(matrix);
      const hessians = { halfH: Tensor.stack(grams), tokens: [64, 0, 64, 64, 64, 64] };
      const settings = { damping: 0.01, activationOrder: true };
      const factors = await factorHessian(session, hessians, 8, settings);
      const made = await gptq({ grid, W: matrix, rangesFor: () => ranges }, factors);
      expect(factors.fallbacks.map(({ matrix: at, cause, remedy }) => [at, cause, remedy])).toEqual(
        [
          [1, "unseen", "rounded to nearest"],
          [2, "not finite", "rounded to nearest"],
          [3, "little variety", "damped by 0.1"],
          [4, "dead inputs", "1 of them rounded to nearest"],
          [5, "ill-conditioned", "damped by 0.1"],
        ],
      );
      const moved = await session.values(made.W.sub(matrix).abs().flatten(1).max(-1));
      expect(moved.map((most) => most > 0)).toEqual([true, false, false, true, true, true]);
      expect(moved.every(Number.isFinite)).toBe(true);
    }));

  test("survives rows of zeros, constant rows and a huge weight", async () => {
    const parent = await openTiny("llama-awkward");
    expect(await klOf(parent, await runStage(parent, GPTQ))).toBeLessThan(
      await klOf(parent, await quantized("llama-awkward", { bits: 2 })),
    );
  });

  test("the Hessian's half is right across its strips", async () => {
    const rows = signed([5, 600], 1);
    const whole = rows.halfGram().add(rows.halfGram().transpose());
    expectClose(await valuesOf(whole.sub(rows.transpose().matmul(rows)).abs().max()), [0], 1e-5);
  });

  test.each([false, true])(
    "gives the same weights offloaded, and after a stop (sequential %s)",
    async (sequential) => {
      const [parent, spec] = [await openTiny("olmoe"), { ...GPTQ, head: true, sequential }];
      const whole = await runStage(parent, spec);
      expect(isSame(await runStage(parent, spec, { during: inOffloadedSession }), whole)).toBe(
        true,
      );
      const resumed = await runInterrupted(parent, spec, 2);
      expect(resumed.laterOffers).toBe(1);
      expect(isSame(resumed, whole)).toBe(true);
    },
  );

  test("on one repeated token names the layers and the experts that fell back", async () => {
    const samples = [{ tokens: new Uint32Array(32).fill(7), firstScored: 1 }];
    const result = await quantized("olmoe", GPTQ, { samples });
    expect(result.warnings).toEqual([
      expect.stringContaining("model.layers.0.self_attn.q_proj (little variety"),
    ]);
    expect(result.details.fallbacks).toContainEqual({
      layer: expect.stringMatching(/^model.layers.0.mlp.experts.down_proj, expert \d+$/),
      cause: "unseen",
      remedy: "rounded to nearest",
    });
    const parent = await openTiny("olmoe");
    expect(await klOf(parent, result)).toBeLessThan(
      await klOf(parent, await quantized("olmoe", { bits: 3, symmetric: true })),
    );
  });
});

describe("float grids", () => {
  const stored = (grid, matrix) =>
    runPure(
      grid.entry().encoding.decoder,
      Object.fromEntries(
        Object.entries(grid.partsOfChunks([grid.packedChunk(matrix, grid.ranges(matrix))])).map(
          ([name, part]) => [name, part.cast(grid.entry().encoding.parts[name].dtype)],
        ),
      ),
    );

  test("NVFP4 has E2M1's levels, breaks ties to even, and packs the sign on top", async () => {
    const values = [6, -5, 3.5, 2.5, -1.75, 1.25, 0.75, 0.25, 0.3, -0.5, 1.4, 2.9, 4.9, 5.1, 0, -6];
    const levels = [6, -4, 4, 2, -2, 1, 1, 0, 0.5, -0.5, 1.5, 3, 4, 6, 0, -6];
    const grid = new Nvfp4Grid([1, 16], 6);
    expectClose(await valuesOf(stored(grid, Tensor.of([values]))), levels);
    expect((await valuesOf(grid.pack(Tensor.of([[levels]])))).slice(0, 2)).toEqual([0xe7, 0x46]);
  });

  test("FP8 has E4M3's levels", async () => {
    expectClose(
      await valuesOf(stored(new Fp8Grid([1, 4]), Tensor.of([[448, 17, -19, 0.3]]))),
      [448, 16, -20, 0.3125],
    );
  });

  test("what is stored decodes to what was quantized, at any shape and size", () =>
    inSession((session) => {
      const cases = fc.tuple(
        fc.integer({ min: 1, max: 5 }),
        fc.integer({ min: 1, max: 40 }),
        fc.constantFrom(0, 1e-3, 100),
        fc.nat(99),
      );
      const property = fc.asyncProperty(cases, async ([rows, width, size, seed]) => {
        const matrix = signed([2, rows, width], seed).pow(3).mul(size);
        for (const grid of [new Fp8Grid([2, rows, width]), new Nvfp4Grid([2, rows, width], size)]) {
          expectClose(
            await session.values(stored(grid, matrix)),
            await session.values(grid.roundToNearest(matrix, grid.ranges(matrix))),
            0,
          );
        }
      });
      return fc.assert(property, { seed: 7, numRuns: 15 });
    }));
});

describe("choosing layers", () => {
  test.each([
    ["down_proj", true],
    ["layers.1", false],
    ["layers.12", true],
    ["proj", false],
    ["*_proj", true],
    ["layers.*.mlp", true],
    ["mlp.*.layers", false],
    ["(", false],
  ])("%s matches: %s", (pattern, expected) => {
    expect(matches(pattern, { weight: "model.layers.12.mlp.down_proj.weight" })).toBe(expected);
  });

  test("later overrides win, field by field", async () => {
    const overrides = [
      { pattern: "mlp", bits: 8 },
      { pattern: "down_proj", groupSize: 0 },
      { pattern: "layers.0", skip: true },
      { pattern: "o_proj", format: "fp8" },
    ];
    const { layout } = (await quantized("llama", { overrides })).output;
    const at = (name) => `model.layers.${name}.weight`;
    expect(layout.gridOf(at("1.self_attn.q_proj")).options).toMatchObject({
      bits: 4,
      groupSize: 32,
    });
    expect(layout.gridOf(at("1.mlp.down_proj"))).toMatchObject({
      options: { bits: 8 },
      groupsShape: [72, 1],
    });
    expect(layout.entry(at("1.self_attn.o_proj"))).toEqual(new Fp8Grid([72, 72]).entry());
    expect(layout.entry(at("0.mlp.up_proj")).encoding).toBeUndefined();
  });

  test("tied embeddings are stored once, under either name's override", async () => {
    const { output } = await quantized("gpt2", {
      head: true,
      overrides: [{ pattern: "lm_head", bits: 8 }],
    });
    expect(output.layout.gridOf("transformer.wte.weight").options.bits).toBe(8);
    expect([...output.storedTensors.keys()].filter((name) => name.includes("lm_head"))).toEqual([]);
  });

  test("config.json names each weight's kind and settings", async () => {
    const { output } = await quantized("gpt2", { bits: 3, groupSize: 8, symmetric: false });
    const { format, encoded } = readJson(output.path, "config.json").espalier;
    expect(format).toBe(6);
    expect(encoded["transformer.h.0.attn.c_attn.weight"]).toMatchObject({
      kind: "int",
      settings: { bits: 3, groupSize: 8, symmetric: false, scaleType: "F16" },
    });
  });

  test.each([
    [{ overrides: [{ pattern: "dwon_proj", bits: 8 }] }, /matches "dwon_proj".*q_proj/],
    [{ overrides: [{ pattern: "lm_head", bits: 8 }] }, /head: true/],
    [{ overrides: [{ pattern: "*", skip: true }] }, /Every layer is skipped/],
    [{ format: "fp8", bits: 3 }, /fp8 always has bits: 8/],
    [{ format: "nvfp4", maxBytes: 1e6 }, /one bit width/],
    [{ maxBytes: 1000 }, /at 2 bits, the weights take \d+ bytes/],
  ])("refuses %j", (options, message) =>
    expect(quantized("llama", options)).rejects.toThrow(message),
  );
});

test("a stage that was planned with only the first four options gives the same weights", () =>
  inSession(async (session) => {
    const [input, folder] = [await openTiny("gpt2"), newFolder()];
    const planned = { bits: 4, groupSize: 32, rounding: "nearest", symmetric: true };
    const result = await quantize.run(
      { session, input, progress: new Progress() },
      withDefaults(quantize, planned),
    );
    await saveCheckpoint(session, input, result, folder);
    expect(isSame({ output: { path: folder } }, await quantized("gpt2", {}))).toBe(true);
  }));
