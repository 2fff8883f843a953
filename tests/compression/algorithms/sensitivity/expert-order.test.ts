import { orderExperts } from "../../../../services/compression/algorithms/sensitivity/expert-order";
import { reroute } from "../../../../services/compression/algorithms/sensitivity/rerouting";
import { range } from "../../../../services/compression/numbers";
import { Tensor } from "../../../../services/compression/tensor/tensor";
import { inSession, valuesOf } from "../../../support/sidecar";
import { expectClose } from "../../../support/values";

function tableOf(
  logits,
  products,
  { topK = 1, renormalises = true, scores = "softmax", bias = undefined } = {},
) {
  const groups = { count: 1, chosen: 1, leastEach: 1 };
  return {
    moe: { topK, leastKept: topK, router: { renormalises, scores, groups } },
    experts: logits[0].length,
    logits: Tensor.of(logits),
    weightSums: Tensor.of(logits.map(() => 1)),
    products: Tensor.of(products).unsqueeze(1),
    bias,
    factor: 1,
  };
}

const orderOf = async (table, given = undefined) =>
  (await inSession((session) => orderExperts(session, [table], given)))[0];

test("removing nothing costs 0, and so does an expert that is never chosen", async () => {
  const table = tableOf(
    [
      [2, 1, -5],
      [1, 2, -5],
    ],
    [
      [1, 3, 9],
      [4, 1, 9],
    ],
  );
  const { curve, scores, unvisited } = await orderOf(table);
  // Then the first expert goes, and moves the first token from 1 to 3.
  expectClose(curve, [0, 0, 4]);
  expect(unvisited).toEqual([2]);
  expect(range(3).sort((a, b) => scores[a] - scores[b])).toEqual([2, 0, 1]);
});

test.each([0, 1])("of two identical experts, number %i costs nothing to remove", async (twin) => {
  const table = tableOf(
    [
      [2, 2, 0],
      [0, 0, 2],
    ],
    [
      [5, 5, 1],
      [5, 5, 1],
    ],
  );
  const given = [range(3).map((expert) => Number(expert !== twin))];
  expect((await orderOf(table, given)).curve[1]).toBeCloseTo(0, 12);
});

test.each([
  { scores: "softmax", renormalises: true },
  { scores: "softmax", renormalises: false },
  { scores: "biasedSigmoid", renormalises: true, bias: Tensor.uniform([6], 3) },
  { scores: "biasedSigmoid", renormalises: false, bias: Tensor.uniform([6], 3) },
])(
  "$scores, renormalised $renormalises: the closed form for one more removal is exact",
  async (rule) => {
    const table = {
      ...tableOf([range(6)], [range(6)], { topK: 2, ...rule }),
      logits: Tensor.uniform([40, 6], 1).mul(4),
      products: Tensor.uniform([40, 2, 6], 2),
    };
    const kept = range(6).map((expert) => expert !== 4);
    const open = [0, 1, 2, 3, 5];
    const exact = open.map((expert) => reroute(table, kept.with(expert, false)).output);
    const closed = reroute(table, kept).outputWithout.indexSelect(-1, open);
    expectClose(await valuesOf(closed), await valuesOf(Tensor.stack(exact, -1)));
  },
);
