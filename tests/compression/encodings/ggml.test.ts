/** llama.cpp's types, against the gguf package. */
import fc from "fast-check";
import { GGML_FORMATS, newGrid } from "../../../services/compression/encodings";
import { mapValues } from "../../../services/compression/records";
import { rowsOf } from "../../../services/compression/tensor/chunks";
import { Tensor } from "../../../services/compression/tensor/tensor";
import { inSession, valuesOf } from "../../support/sidecar";
import { withReaders } from "../../support/user";
import { expectClose } from "../../support/values";

const gridOf = (format, shape) => newGrid({ format }, shape, { scaleType: "F16" });
const signed = (shape, seed) => Tensor.uniform(shape, seed).mul(2).sub(1);
const bell = (shape, seed) =>
  signed(shape, seed)
    .add(signed(shape, seed + 1))
    .add(signed(shape, seed + 2));

const matrices = fc.record({
  shape: fc.constantFrom([1, 256], [3, 512], [2, 2, 256]),
  seed: fc.nat({ max: 1e6 }),
  size: fc.constantFrom(0, 1e-7, 0.02, 300),
  shift: fc.constantFrom(0, 0, -2, 2),
  power: fc.constantFrom(1, 7),
});

test.each(GGML_FORMATS)("%s decodes in the gguf package to the very weights", async (format) => {
  const [requests, expected] = [[], []];
  await inSession(async (session) => {
    for (const { shape, seed, size, shift, power } of fc.sample(matrices, {
      seed: 3,
      numRuns: 12,
    })) {
      const grid = gridOf(format, shape);
      const matrix = signed(shape, seed).pow(power).add(shift).mul(size);
      const ranges = grid.ranges(matrix);
      const parts = await session.keepNamed(
        mapValues(grid.partsOfChunks([grid.packedChunk(matrix, ranges)]), (part, name) =>
          part.cast(grid.partTypes[name].dtype),
        ),
      );
      const blocks = grid.blocks((part) => rowsOf(parts[part]))(0, shape[0]);
      requests.push({ name: format, rows: await session.rows(blocks.flatten(0, -2).cast("F32")) });
      expected.push(await session.values(grid.matrix(parts)));
      expectClose(expected.at(-1), await session.values(grid.roundToNearest(matrix, ranges)), 0);
    }
  });
  const answers = await withReaders("decode_ggml.py", requests);
  expect(expected.flat().every(Number.isFinite)).toBe(true);
  answers.forEach((values, at) => expectClose(values, expected[at], 0));
});

async function relativeError(format, matrix, { fitted, judged = 1 } = {}) {
  const grid = gridOf(format, [16, 512]);
  const error = grid.roundToNearest(matrix, grid.ranges(matrix, undefined, fitted)).sub(matrix);
  return (await valuesOf(error.pow(2).mul(judged).sum().div(matrix.pow(2).mul(judged).sum())))[0];
}

test.each(GGML_FORMATS)(
  "%s loses little more than its bits must, and less where it is told to",
  async (format) => {
    const matrix = bell([16, 512], 1).mul(0.02);
    const { bits } = gridOf(format, [16, 512]).options;
    expect(await relativeError(format, matrix)).toBeLessThan(1.8 * 4 ** -bits);

    const importance = Tensor.uniform([512], 5).pow(8).add(1e-3);
    const plain = await relativeError(format, matrix, { judged: importance });
    const weighted = await relativeError(format, matrix, {
      fitted: importance,
      judged: importance,
    });
    expect(weighted).toBeLessThan(0.9 * plain);
  },
);

test.each(["q4_0", "iq4_nl", "q3_k", "q6_k"])(
  "%s has signed scales, so a matrix and its negative lose alike",
  async (format) => {
    const matrix = Tensor.uniform([16, 512], 2).pow(3).sub(0.2);
    const errors = [await relativeError(format, matrix), await relativeError(format, matrix.neg())];
    expect(errors[0] / errors[1]).toBeCloseTo(1, 2);
  },
);

test.each([
  ["q4_k", 576, "iq4_nl"],
  ["q6_k", 96, "q8_0"],
  ["q2_k", 512, "q2_k"],
])("%s on rows of %i is %s", (format, width, kind) => {
  expect(gridOf(format, [4, width]).kind).toBe(kind);
});
