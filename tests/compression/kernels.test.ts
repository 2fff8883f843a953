import fc from "fast-check";
import { bestScale, divergence } from "../../services/compression/tensor/kernels";
import { Session } from "../../services/compression/tensor/session";
import { Tensor } from "../../services/compression/tensor/tensor";
import { SidecarLink } from "../../services/worker/sidecar-link";
import { expectClose, sidecar, valuesOf } from "../support/sidecar";

const signed = (shape, seed, spread) => Tensor.uniform(shape, seed).sub(0.5).mul(spread);
const seeds = fc.nat({ max: 1e6 });

test("packed codes are a stream of bits, lowest first, and unpack to themselves", async () => {
  const rows = fc
    .tuple(fc.integer({ min: 1, max: 8 }), fc.integer({ min: 1, max: 40 }))
    .chain(([bits, width]) => {
      const row = fc.array(fc.nat({ max: 2 ** bits - 1 }), { minLength: width, maxLength: width });
      return fc.tuple(fc.constant(bits), fc.array(row, { minLength: 1, maxLength: 3 }));
    });
  const property = fc.asyncProperty(rows, async ([bits, codes]) => {
    const expected = codes.flatMap((row) => {
      const stream = row.reduceRight((high, code) => (high << BigInt(bits)) | BigInt(code), 0n);
      const length = Math.ceil((row.length * bits) / 8);
      return Array.from({ length }, (_, byte) => Number((stream >> BigInt(8 * byte)) & 255n));
    });
    const packed = Tensor.of(codes).packBits(bits);
    expect(await valuesOf(packed)).toEqual(expected);
    expect(await valuesOf(packed.unpackBits(bits, codes[0].length))).toEqual(codes.flat());
  });
  await fc.assert(property, { seed: 7, numRuns: 120 });
});

describe.each(["this processor's best", "portable"])("the form that is %s", (form) => {
  let link;
  let own = sidecar;
  const inSession = (work) => Session.run(own, undefined, work);

  beforeAll(async () => {
    if (form !== "portable") return;
    link = await SidecarLink.create({ ESPALIER_KERNELS: form });
    const connected = await link.connect();
    expect(connected.description.kernels).toMatch(/portable|reference/);
    own = connected.sidecar;
  });
  afterAll(() => link?.close());

  async function expectAgreement(session, predictions) {
    const [native, reference] = ["native", "reference"].map((which) => {
      // FP32 would make the reference the less exact of the two.
      const dtype = which === "native" ? "F32" : "F64";
      const { logits, reference: parent, targets } = predictions;
      const given = { logits: logits.cast(dtype), reference: parent.cast(dtype), targets };
      return Tensor.stack(Object.values(divergence(given, which)));
    });
    const expected = await session.values(reference);
    expectClose(await session.values(native), expected, 2e-6 * Math.max(1, ...expected));
  }

  test("divergence agrees with its reference, on odd widths and far-off logits", () =>
    inSession((session) => {
      const widths = fc.oneof(fc.integer({ min: 1, max: 40 }), fc.constantFrom(1023, 1025, 50_257));
      const spreads = fc.constantFrom(0.01, 10, 2000);
      const property = fc.asyncProperty(
        widths,
        spreads,
        spreads,
        seeds,
        (width, spread, gap, seed) => {
          const reference = signed([3, width], seed, spread).sub(100);
          const logits = reference.add(signed([3, width], seed + 1, gap));
          const targets = Tensor.of([0, width - 1, seed % width], "I64");
          return expectAgreement(session, { logits, reference, targets });
        },
      );
      return fc.assert(property, { seed: 8, numRuns: 80 });
    }));

  test("divergence bears masked logits, and does not hide a NaN", () =>
    inSession(async (session) => {
      const reference = Tensor.of([[1, -Infinity, 0]]);
      const targets = Tensor.of([0], "I64");
      await expectAgreement(session, {
        logits: Tensor.of([[0, -Infinity, 2]]),
        reference,
        targets,
      });
      const { esap, kl } = divergence({ logits: Tensor.of([[0, NaN, 2]]), reference, targets });
      expect(await session.values(Tensor.stack([esap, kl]))).toEqual([NaN, NaN]);
    }));

  test("divergence refuses a target beyond the vocabulary", async () => {
    const logits = Tensor.zeros([1, 3]);
    const { nll } = divergence({ logits, reference: logits, targets: Tensor.of([3], "I64") });
    await expect(inSession((session) => session.values(nll))).rejects.toThrow(/outside the vocab/);
  });

  test("divergence has its reference's gradient", () =>
    inSession((session) => {
      const property = fc.asyncProperty(
        fc.integer({ min: 2, max: 70 }),
        seeds,
        async (width, seed) => {
          const [logits] = await session.trainable([signed([2, width], seed, 20)]);
          const reference = signed([2, width], seed + 1, 20);
          const targets = Tensor.of([1, width - 1], "I64");
          const [native, expected] = await session.fetch(
            ["native", "reference"].map((which) => {
              const { kl, nll } = divergence({ logits, reference, targets }, which);
              return kl
                .mul(Tensor.of([2, -1]))
                .add(nll.mul(0.5))
                .sum()
                .gradient(logits);
            }),
          );
          expectClose(native.values, expected.values, 3e-6);
        },
      );
      return fc.assert(property, { seed: 9, numRuns: 25 });
    }));

  test("bestScale finds a step as good as its reference's", () =>
    inSession((session) => {
      const lengths = fc.integer({ min: 2, max: 70 });
      const powers = fc.constantFrom(1, 2, 2.4, 3, 3.5, 4, 5);
      const sizes = fc.constantFrom(1e-6, 1, 1e5);
      const property = fc.asyncProperty(
        lengths,
        powers,
        sizes,
        seeds,
        async (length, power, size, seed) => {
          const groups = signed([5, length], seed, 2).pow(3).mul(size);
          const scale = groups.abs().max(-1).unsqueeze(-1).div(3);
          const search = { scale, low: Tensor.of(-4), high: Tensor.of(3), power, tries: 100 };
          // Two steps can tie to within rounding, so their errors are compared.
          const [native, expected] = await session.fetch(
            ["native", "reference"].map((which) => {
              const step = bestScale(groups, search, which);
              const error = groups.div(step).round().clamp(-4, 3).mul(step).sub(groups).div(scale);
              return error
                .abs()
                .pow(power)
                .sum(-1)
                .pow(1 / power);
            }),
          );
          expectClose(native.values, expected.values, 1e-5);
        },
      );
      return fc.assert(property, { seed: 10, numRuns: 40 });
    }));
});
