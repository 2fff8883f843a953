import fc from "fast-check";
import { join } from "node:path";
import { bytesOfEntry, storedBytes } from "../../services/compression/formats/storage";
import { decompose } from "../../services/compression/methods/reallm/decompose";
import { settle } from "../../services/compression/methods/reallm/options";
import { range, sum } from "../../services/compression/numbers";
import { Codebook } from "../../services/compression/quantization/residual/codebook";
import { PatchDecoder } from "../../services/compression/quantization/residual/patch-decoder";
import { ResidualFormat } from "../../services/compression/quantization/residual/residual-format";
import { Strips } from "../../services/compression/quantization/residual/strips";
import { bytesOf } from "../../services/compression/tensor/dtype";
import { runPure } from "../../services/compression/tensor/program";
import { Tensor } from "../../services/compression/tensor/tensor";
import { newFolder } from "../support/fixtures";
import { signed } from "../support/forms";
import {
  expectClose,
  inPagedSession,
  inSession,
  isSame,
  klOf,
  openTiny,
  runCharted,
  runInterrupted,
  runStage,
  valuesOf,
} from "../support/sidecar";

const gaussian = (shape, seed) =>
  range(12)
    .map((at) => Tensor.uniform(shape, 100 * seed + at))
    .reduce((a, b) => a.add(b))
    .sub(6);

/** With every input counted alike, which is the paper's measure. */
function decomposed(shape, matrix, options) {
  return inSession(async (session) => {
    const settings = settle(
      { bits: 2, rank: 0, permute: "never", rounds: 1, steps: 0, ...options },
      64,
    );
    const [kept] = await session.keep([matrix]);
    const importance = Tensor.zeros(shape.with(-2, 1)).add(1);
    const { format, parts, error } = await decompose(
      session,
      { shape, matrix: kept, importance, seed: 1 },
      settings,
    );
    const { parts: types, decoder } = format.entry().encoding;
    const stored = Object.entries(types).map(([name, type]) => [
      name,
      parts[name].cast(type.dtype).reshape(type.shape),
    ]);
    const left = runPure(decoder, Object.fromEntries(stored)).sub(kept);
    expectClose(await session.values(left.pow(2).sum().div(kept.pow(2).sum())), [error], 1e-4);
    return { format, error };
  });
}

describe("the worked checks", () => {
  test("the worked strip is ordered, scaled, coded and decoded", async () => {
    const strips = new Strips([2, 4], 2, true, 2);
    const cut = strips.cut(
      Tensor.of([
        [1, -4, -3, 0.5],
        [0.5, 2, 4, 1],
      ]),
    );
    const order = strips.order(cut);
    const joined = strips.joined(cut, order);
    const parts = { ...strips.scaleParts(joined), ...strips.placeParts(order) };
    const part = (name) => parts[name];
    expect(await valuesOf(order)).toEqual([0, 3, 1, 2]);
    expect(await valuesOf(strips.places(part))).toEqual([0, 2, 3, 1]);
    expectClose(await valuesOf(strips.scales(part)), [1, 1, 4, 4, 1, 1, 4, 4]);

    const coder = new Codebook(strips, 1, 2);
    const centres = Tensor.of([
      [
        [1, 0.5],
        [0.5, 1],
        [-1, 0.5],
        [-1, 1],
      ],
    ]);
    Object.assign(parts, coder.encode(joined.div(strips.scales(part)), joined.onesLike(), centres));
    expect(await valuesOf(parts.codes.unpackBits(2, 4))).toEqual([0, 1, 2, 3]);
    expectClose(
      await valuesOf(strips.restored(coder.decode(part), part)),
      [1, -4, -4, 0.5, 0.5, 2, 4, 1],
    );
  });

  test("with no coding, reordering and scaling come undone, at any shape", () =>
    inSession((session) => {
      const sides = fc.oneof(fc.integer({ min: 1, max: 140 }), fc.constantFrom(256, 257, 600));
      const property = fc.asyncProperty(
        fc.constantFrom([], [2]),
        fc.integer({ min: 1, max: 140 }),
        sides,
        async (stack, rows, width) => {
          const strips = new Strips([...stack, rows, width], 4, true);
          const matrix = signed(strips.shape, rows);
          const order = strips.order(strips.cut(matrix));
          const joined = strips.joined(strips.cut(matrix), order);
          const parts = { ...strips.scaleParts(joined), ...strips.placeParts(order) };
          const part = (name) => parts[name].reshape(strips.parts[name].shape);
          const restored = strips.restored(joined.div(strips.scales(part)), part);
          expectClose(await session.values(restored.sub(matrix).abs().max()), [0]);
        },
      );
      return fc.assert(property, { seed: 3, numRuns: 20 });
    }));

  test.each([
    [{ vectorLength: 1 }, 0.119],
    [{ vectorLength: 2 }, 0.112],
    [{ vectorLength: 4 }, 0.097],
    [{ bits: 3 }, 0.029],
    [{ permute: "always" }, 0.095],
  ])("a Gaussian matrix at %j has an error near %f", async (options, expected) => {
    const { error } = await decomposed([256, 768], gaussian([256, 768], 1), options);
    expect(Math.abs(error / expected - 1)).toBeLessThan(0.04);
  });

  test("the size of a matrix is the card's, less what packed places and one range of scales save", () => {
    const bytesAt = (rank) =>
      bytesOfEntry(
        ResidualFormat.withCodebook([3072, 768], { bits: 2, vectorLength: 4, rank }, true).entry(),
      );
    const saved = (48 * 768 * (16 - 10)) / 8 + 4 * 144 + 4 - 8;
    expect([bytesAt(64), bytesAt(8)]).toEqual([1_200_708 - saved, 770_628 - saved]);
  });
});

describe("one weight", () => {
  const shape = [128, 256];

  test("a higher rank and more rounds each lower the error", async () => {
    const matrix = gaussian(shape, 1).add(gaussian([128, 6], 2).matmul(gaussian([6, 256], 3)));
    const errors = [];
    for (const options of [{ rank: 8, rounds: 3 }, { rank: 8 }, { rank: 2 }, {}])
      errors.push((await decomposed(shape, matrix, { vectorLength: 2, ...options })).error);
    expect(errors).toEqual([...new Set(errors)].sort((a, b) => a - b));
  });

  test("auto reorders only where that pays for its bits", async () => {
    const isPermuted = async (matrix) =>
      (await decomposed(shape, matrix, { vectorLength: 1, permute: "auto" })).format.strips
        .isPermuted;
    const sizes = Tensor.where(Tensor.uniform([256], 2).less(0.5), 1, 0.3);
    expect(await isPermuted(gaussian(shape, 1))).toBe(false);
    expect(await isPermuted(gaussian(shape, 1).mul(sizes))).toBe(true);
  });

  test("small experts share a codebook, and large ones do not", () => {
    const booksOf = (stack) =>
      ResidualFormat.withCodebook(stack, { bits: 2, vectorLength: 4, rank: 4 }, true).coder.books;
    expect([booksOf([16, 128, 64]), booksOf([64, 2048, 1024])]).toEqual([1, 64]);
  });

  test("the autoencoder fits the codes' bytes, wins on a pattern, and loses on noise", async () => {
    const options = { autoencoder: true, autoencoderSteps: 200, vectorLength: 1 };
    const waves = Tensor.of(
      range(128).map((row) => range(250).map((column) => Math.sin(row / 7 + Math.cos(column / 9)))),
    );
    const { format, error } = await decomposed([128, 250], waves, options);
    const plain = await decomposed([128, 250], waves, { vectorLength: 1 });
    const bytes = ({ coder }) => sum(Object.values(coder.parts).map(bytesOf));
    expect(format.coder).toBeInstanceOf(PatchDecoder);
    expect(error).toBeLessThan(plain.error / 2);
    expect(bytes(format)).toBeLessThanOrEqual(bytes(plain.format));
    expect(
      (await decomposed(shape, gaussian(shape, 1), { ...options, autoencoderSteps: 30 })).format
        .coder,
    ).toBeInstanceOf(Codebook);
  });
});

describe("the stage", () => {
  const spec = { method: "reallm", rank: 2, vectorLength: 2, steps: 12, batch: 4 };

  test.each(["gpt2", "olmoe"])(
    "on %s gains from each tuning, which leaves the residual alone",
    async (name) => {
      const parent = await openTiny(name);
      const [untuned, byBlock] = [
        await runStage(parent, { ...spec, steps: 0 }),
        await runStage(parent, { ...spec, steps: 0, blockSteps: 12 }),
      ];
      const tuned = await runCharted(parent, spec);
      const kls = [
        await klOf(parent, tuned),
        await klOf(parent, byBlock),
        await klOf(parent, untuned),
      ];
      expect(kls).toEqual([...new Set(kls)].sort((a, b) => a - b));
      // The gains start by changing nothing, and the saved model is the trained one.
      expect(tuned.details.validationLoss.before / kls[1]).toBeCloseTo(1, 1);
      expect(tuned.details.validationLoss.after / kls[0]).toBeCloseTo(1, 1);

      const { weight } = parent.layout.linears().at(-1);
      const [before, after] = [byBlock, tuned].map(({ output }) => output.parts(weight));
      const changed = [];
      for (const part of Object.keys(before)) {
        if (!(await valuesOf(before[part].equal(after[part]).cast("F32").min()))[0])
          changed.push(part);
      }
      expect(changed.sort()).toEqual(["down", "gains", "up"]);
      expect(tuned.output.bytes).toBe(storedBytes(tuned.plan.layout));
      expect(tuned.details.bitsPerWeight).toBeGreaterThan(3);
      expect(tuned.charts).toEqual(["block-error", "matrices", "loss"]);
    },
  );

  test.each(["family/gpt_oss", "llama-awkward"])(
    "on %s beats min-max rounding untuned, paged or not",
    async (name) => {
      const parent = await openTiny(name);
      const untuned = await runStage(parent, { ...spec, steps: 0 });
      expect(await klOf(parent, untuned)).toBeLessThan(
        0.7 * (await klOf(parent, await runStage(parent, { method: "quantize", bits: 2 }))),
      );
      expect(
        isSame(await runStage(parent, { ...spec, steps: 0 }, { during: inPagedSession }), untuned),
      ).toBe(true);
    },
  );

  test("goes on after a stop to the same weights, and its artifact decodes to them", async () => {
    const [parent, short] = [await openTiny("gpt2"), { ...spec, steps: 3, permute: "auto" }];
    const resumed = await runInterrupted(parent, short, 4);
    expect(resumed.laterOffers).toBe(2);
    const folder = newFolder();
    let manifest;
    const whole = await inSession(async (session) => {
      const result = await runStage(parent, short, { during: (work) => work(session) });
      await result.artifacts[0].write(session, folder);
      manifest = result.artifacts[0].files["residual-blocks.json"];
      return result;
    });
    expect(isSame(resumed, whole)).toBe(true);

    const { file, weights } = manifest.blocks[1];
    const [[weight, { parts, decoder }]] = Object.entries(weights);
    const read = Object.keys(parts).map((part) => [
      part,
      new Tensor("read", [join(folder, file), `${weight}_${part}`]),
    ]);
    expect(manifest.format).toBe(1);
    expect(await valuesOf(runPure(decoder, Object.fromEntries(read)))).toEqual(
      await valuesOf(whole.output.rows(weight)(0, 64)),
    );
  });

  test("warns of a rank that outgrows a matrix, and refuses what cannot work", async () => {
    const parent = await openTiny("gpt2");
    const { plan } = await runStage(parent, { ...spec, steps: 0, rank: 40 });
    expect(plan.warnings).toEqual([expect.stringMatching(/rank 40.*attn.c_proj \(64 x 64\)/)]);
    await expect(runStage(await openTiny("olmoe"), { ...spec, rank: 64 })).rejects.toThrow(
      /would not get smaller/,
    );
    await expect(runStage(parent, { ...spec, bits: 3, vectorLength: 4 })).rejects.toThrow(
      /use 2 or 1/,
    );
  });
});
