/** GPTQ with Kronecker factors of the Fisher matrix. */
import { factorHessian, gptq } from "../../../../services/compression/algorithms/quantization/gptq";
import { IntGrid } from "../../../../services/compression/encodings/kinds/int";
import { Tensor } from "../../../../services/compression/tensor/tensor";
import { signed } from "../../../support/forms";
import { openTiny } from "../../../support/models";
import {
  inOffloadedSession,
  inSession,
  isSame,
  klOf,
  planStage,
  runInterrupted,
  runStage,
  someSamples,
} from "../../../support/sidecar";

const PLAIN = { method: "quantize", rounding: "gptq", bits: 3, groupSize: 16 };
const FISHER = { ...PLAIN, hessian: "fisher" };

test.each([5, 43])("%i rows make up for each other's errors, unless G says nothing", (rows) =>
  inSession(async (session) => {
    const grid = new IntGrid({ bits: 5, groupSize: 0, symmetric: true }, [rows, 64]);
    const [W, inputs] = [signed(grid.shape, 1), signed([500, 64], 2)];
    const gradients = signed([500, 2], 3).matmul(signed([2, rows], 4));
    const ranges = grid.ranges(W.mul(2));
    async function lossWith(halfG) {
      const hessians = {
        halfH: inputs.halfGram().unsqueeze(0),
        halfG: halfG?.unsqueeze(0),
        tokens: [500],
      };
      const factors = await factorHessian(session, hessians, 64, {
        damping: 0.1,
        activationOrder: true,
      });
      const made = await gptq({ grid, W, rangesFor: () => ranges }, factors);
      const error = grid.roundToNearest(made.W, ranges).sub(W);
      return (
        await session.values(gradients.matmul(error).matmul(inputs.transpose()).pow(2).sum())
      )[0];
    }
    const plain = await lossWith(undefined);
    expect(await lossWith(gradients.halfGram())).toBeLessThan(0.8 * plain);
    for (const useless of [Tensor.zeros([rows, rows]), Tensor.zeros([rows, rows]).div(0)])
      expect((await lossWith(useless)) / plain).toBeCloseTo(1, 4);
  }),
);

test.each(["llama", "gpt2", "olmoe"])(
  "%s loses less than with the inputs' Hessian",
  async (name) => {
    const parent = await openTiny(name);
    const data = { samples: await inSession((session) => someSamples(session, 64)) };
    const [plain, fisher] = [
      await runStage(parent, PLAIN, data),
      await runStage(parent, FISHER, data),
    ];
    expect(await klOf(parent, fisher)).toBeLessThan(await klOf(parent, plain));
  },
);

test("the weights are the same offloaded and resumed, with the LM head too", async () => {
  const [parent, spec] = [await openTiny("olmoe"), { ...FISHER, head: true }];
  const whole = await runStage(parent, spec);
  expect(isSame(await runStage(parent, spec, { during: inOffloadedSession }), whole)).toBe(true);
  expect(isSame(await runInterrupted(parent, spec, 1), whole)).toBe(true);
});

test("lr-qat can start from those weights", async () => {
  const parent = await openTiny("llama");
  const start = {
    method: "lr-qat",
    bits: 3,
    groupSize: 16,
    start: "gptq",
    steps: 0,
    hessian: "fisher",
  };
  const quantized = await runStage(parent, { ...FISHER, symmetric: true });
  expect(
    (await klOf(parent, await runStage(parent, start))) / (await klOf(parent, quantized)),
  ).toBeCloseTo(1, 1);
});

test.each([
  { ...FISHER, rounding: "nearest" },
  { ...FISHER, sequential: true },
  { method: "lr-qat", hessian: "fisher", scope: "block" },
])("%j is refused", async (spec) => {
  await expect(planStage(await openTiny("llama"), spec)).rejects.toThrow(/fisher (is for|needs)/);
});
