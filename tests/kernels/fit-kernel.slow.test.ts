import fc from "fast-check";
import { fitGroups } from "../../services/compression/tensor/kernels";
import { Tensor } from "../../services/compression/tensor/tensor";
import { describeEachForm, signed } from "../support/forms";
import { expectClose } from "../support/values";

const cases = fc.record({
  length: fc.constantFrom(5, 16, 32),
  starts: fc.constantFrom(1, 9, 32, 35),
  rounds: fc.nat({ max: 2 }),
  levels: fc.constantFrom([0, 1, 2, 3], [-9, -4, -1, 2, 7], [-2, -1, 0, 1]),
  seed: fc.nat({ max: 1e6 }),
});

describeEachForm((inSession) => {
  test("fitGroups reaches its reference's error, with and without offsets", () =>
    inSession((session) => {
      const property = fc.asyncProperty(cases, async ({ length, starts, rounds, levels, seed }) => {
        const values = signed([2, 2, 3, length], seed);
        const importance = Tensor.uniform([2, 1, 3, length], seed + 1).add(0.1);
        const drawn = (offset) => Tensor.uniform([2, 2, 3, starts], seed + offset).add(0.05);
        const fit = {
          importance,
          scales: drawn(2),
          offsets: levels[0] === 0 ? drawn(3).neg() : undefined,
        };
        // Two starts may tie but for rounding, so the errors are compared, and not the scales.
        const errorsOf = (form) => {
          const { scale, offset } = fitGroups(values, { ...fit, levels, rounds }, form);
          const fitted = scale.mul(Tensor.of(levels)).add(offset).unsqueeze(-2);
          return session.values(
            values.unsqueeze(-1).sub(fitted).pow(2).min(-1).mul(importance).sum(-1),
          );
        };
        expectClose(await errorsOf("native"), await errorsOf("reference"), 1e-4);
      });
      return fc.assert(property, { seed: 4, numRuns: 12 });
    }));
});
