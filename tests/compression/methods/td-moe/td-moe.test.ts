import {
  expanded,
  tuckerValues,
} from "../../../../services/compression/algorithms/decomposition/tucker";
import { Checkpoint } from "../../../../services/compression/checkpoint/checkpoint";
import { storedBytes } from "../../../../services/compression/checkpoint/storage";
import { scoredTokens, Scorer } from "../../../../services/compression/inference/scorer";
import { FactoredExperts } from "../../../../services/compression/methods/td-moe/factored-experts";
import { fitWeighted } from "../../../../services/compression/methods/td-moe/fit";
import {
  candidatesWithin,
  paperRanks,
  paperValues,
} from "../../../../services/compression/methods/td-moe/ranks";
import { outputCovariances } from "../../../../services/compression/methods/td-moe/statistics";
import { range } from "../../../../services/compression/numbers";
import { Progress } from "../../../../services/compression/progress";
import { overlay } from "../../../../services/compression/tensor/overlay";
import { Tensor } from "../../../../services/compression/tensor/tensor";
import { copyOfModel, openTiny } from "../../../support/models";
import {
  inSession,
  isSame,
  klOf,
  planStage,
  runCharted,
  runInterrupted,
  runStage,
  someSamples,
} from "../../../support/sidecar";
import { gaussian, withChanged } from "../../../support/tuned";
import { expectClose } from "../../../support/values";

const FACTOR = { method: "td-moe" };
const diagonal = (values) => Tensor.of(values).asDiagonal();

/** `outputError` is the squared error of the outputs, for inputs of the covariance `truth`. */
function fitted(
  weights,
  shape,
  candidates,
  covariances,
  { truth = covariances.inputs, sweeps = 0, floor = 1e-8 } = {},
) {
  return inSession(async (session) => {
    const fit = await fitWeighted(session, weights, shape, candidates, covariances, {
      sweeps,
      floor,
    });
    const rebuilt = expanded(fit);
    const energy = (matrices) => matrices.matmul(truth).mul(matrices).sum();
    const [outputError, outputs] = await session.values(
      Tensor.stack([energy(rebuilt.sub(weights)), energy(weights)]),
    );
    const mixes = fit.factors[0] && (await session.values(fit.factors[0].abs()));
    return {
      ...fit,
      values: await session.values(rebuilt),
      mixes,
      outputError,
      share: outputError / outputs,
    };
  });
}

test("the card's two experts keep the input that matters, and lose it unweighted", async () => {
  const [weights, inputs] = [
    diagonal([
      [1, 2],
      [2, 4],
    ]),
    diagonal([100, 1]),
  ];
  const at = (covariances) =>
    fitted(weights, [2, 2, 2], [[1, 1, 1]], covariances, { truth: inputs });
  const weighted = await at({ inputs });
  expectClose(weighted.values, [1, 0, 0, 0, 2, 0, 0, 0], 1e-5);
  expectClose(weighted.mixes, [1 / Math.sqrt(5), 2 / Math.sqrt(5)]);
  expect(weighted.outputError).toBeCloseTo(20, 3);
  for (const other of [await at({}), await at({ inputs: diagonal([0.01, 1]) })]) {
    expectClose(other.values, [0, 0, 0, 2, 0, 0, 0, 4], 1e-5);
    expect(other.outputError).toBeCloseTo(500, 2);
  }
  expectClose((await at({ outputs: inputs })).values, weighted.values, 1e-5);
});

test("the paper's count, and its choice among ties", () => {
  const [shape, budget] = [[8, 128, 64], 0.6 * 65_536];
  const ties = [
    [3, 110, 64],
    [6, 93, 44],
    [7, 78, 48],
    [8, 87, 37],
  ];
  expect(ties.map((ranks) => paperValues(shape, ranks))).toEqual(Array(4).fill(39_320));
  expect(paperRanks(shape, budget, "compress")).toEqual(ties[0]);
  expect(paperRanks(shape, budget, "preserve")).toEqual(ties[3]);
  expect([paperValues(shape, shape), tuckerValues(shape, shape)]).toEqual([86_080, 65_536]);
});

describe("on Gaussian experts whose inputs' eigenvalues are 1 / i", () => {
  const shape = [8, 128, 64];
  const weights = gaussian(shape, 1);
  const inputs = diagonal(range(64).map((at) => 1 / (at + 1)));
  const at = (ranks, covariances = { inputs }, settings = {}) =>
    fitted(weights, shape, [ranks], covariances, { truth: inputs, ...settings });

  test("the errors are the card's, and what the core leaves of the energy", async () => {
    const best = await at([8, 87, 37]);
    const inverse = diagonal(range(64).map((at) => at + 1));
    const others = [
      await at([8, 87, 37], {}),
      await at([8, 87, 37], { inputs: inverse }),
      await at([3, 110, 64]),
    ];
    expectClose(
      [best, ...others].map(({ share }) => share),
      [0.16, 0.4, 0.79, 0.59],
      0.035,
    );
    expect(best.error).toBeCloseTo(best.share, 5);
  });

  test("a sweep never raises the error, and a covariance's scale changes nothing", async () => {
    const errors = [];
    for (const sweeps of [0, 1, 2])
      errors.push((await at([6, 60, 30], { inputs }, { sweeps })).share);
    expect(errors[1]).toBeLessThan(errors[0]);
    expect(errors[2]).toBeLessThanOrEqual(errors[1]);
    const floored = (scale) => at([8, 87, 37], { inputs: inputs.mul(scale) }, { floor: 0.5 });
    expectClose((await floored(1e-9)).values, (await floored(1e4)).values, 1e-3);
  });

  test("energy finds the best of the ranks that fit, which beat the paper's", async () => {
    const candidates = candidatesWithin(shape, 39_320, "compress");
    expect(Math.max(...candidates.map((ranks) => tuckerValues(shape, ranks)))).toBeLessThanOrEqual(
      39_320,
    );
    const chosen = await fitted(weights, shape, candidates, { inputs });
    for (const other of [[8, 87, 37], ...candidates.filter((_, at) => at % 200 === 199)])
      expect(chosen.share).toBeLessThanOrEqual((await at(other)).share);
  });
});

test("the output weighting is the loss's gradients at each projection's outputs", () =>
  inSession(async (session) => {
    // With one expert for each token and a sample of one prediction, the covariance is g g^T.
    const input = await Checkpoint.open(copyOfModel("family/gpt_oss", { num_experts_per_tok: 1 }));
    const [{ tokens }] = await someSamples(session, 1);
    const samples = [{ tokens: tokens.slice(0, 2), firstScored: 1 }];
    const linear = input.layout.linears().find(({ joins }) => joins);
    const stack = new FactoredExperts(input.layout, linear);
    const [, ofUp] = (
      await outputCovariances(
        { session, input, samples: async () => samples },
        [stack],
        new Progress(),
      )
    ).get(stack);

    const model = await input.load(session);
    const nudged = (channel, step) => [
      overlay.weight(
        linear.bias,
        model.parameter(linear.bias).add(
          Tensor.of(2 * channel + 1, "I64")
            .oneHot(64)
            .mul(step),
        ),
      ),
    ];
    const variants = range(4).flatMap((channel) => [nudged(channel, 0.02), nudged(channel, -0.02)]);
    const scorer = await Scorer.open(session, undefined, samples);
    const losses = await scorer.score(model, variants, {
      loss: scoredTokens.logits.crossEntropy(scoredTokens.targets),
    });
    const slopes = range(4).map(
      (at) => (losses[2 * at].loss.perToken - losses[2 * at + 1].loss.perToken) / 0.04,
    );
    const products = slopes.flatMap((one) => slopes.map((other) => one * other));
    expect(Math.max(...products)).toBeGreaterThan(1e-5);
    expectClose(
      await session.values(ofUp.narrow(0, 0, 4).narrow(1, 0, 4)),
      products,
      0.02 * Math.max(...products),
    );
  }));

describe("a stage", () => {
  let parent, usual;
  beforeAll(async () => {
    parent = await openTiny("qwen3-moe");
    usual = await runCharted(parent, FACTOR);
  });

  test("keeps within 1% of its budget and its plan, and shows its work", () => {
    const { before, after } = usual.details.expertValues;
    expect(after).toBeLessThanOrEqual(0.7 * before);
    expect(after).toBeGreaterThan(0.99 * 0.7 * before);
    expect(parent.layout.parameters - usual.output.layout.parameters).toBe(before - after);
    expect(Math.abs(usual.output.bytes / storedBytes(usual.plan.layout) - 1)).toBeLessThan(0.005);
    expect(usual.charts).toEqual(["factoring-error", "ranks"]);
  });

  test("at full ranks gives the original model's logits, with both weightings undone", async () => {
    const full = await runStage(parent, { ...FACTOR, ranks: [99, 99, 99], weighting: "both" });
    expect(await klOf(parent, full)).toBeLessThan(1e-6);
    expect(full.plan.warnings).toEqual([expect.stringMatching(/no smaller/)]);
  });

  test("loses more as more goes, and less in fewer blocks", async () => {
    const kl = await klOf(parent, usual);
    expect(
      await klOf(parent, await runStage(parent, { ...FACTOR, sparsity: 0.6 })),
    ).toBeGreaterThan(kl);
    expect(await klOf(parent, await runStage(parent, { ...FACTOR, blocks: [2] }))).toBeLessThan(kl);
    expect(
      await klOf(parent, await runStage(parent, { ...FACTOR, weighting: "none" })),
    ).toBeGreaterThan(kl);
  });

  test("takes values from a layer that matters little, and loses less than with equal budgets", async () => {
    const weight = "model.layers.2.mlp.experts.down_proj";
    const quiet = await withChanged(parent, [[weight, parent.rows(weight)(0, 8).mul(0.01)]]);
    const [estimated, equal] = [
      await runStage(quiet, FACTOR),
      await runStage(quiet, { ...FACTOR, budgets: "equal" }),
    ];
    expect(await klOf(quiet, estimated)).toBeLessThan(0.8 * (await klOf(quiet, equal)));
  });

  test("compresses the expert axis where the experts are copies, if it may", async () => {
    const stacks = parent.layout.linears().filter(({ isExpertTensor }) => isExpertTensor);
    const upcycled = await withChanged(
      parent,
      stacks.map(({ weight }) => [
        weight,
        parent.tensor(weight).indexSelect(0, [0, 1, 2, 0, 1, 2, 0, 1]),
      ]),
    );
    const spec = { ...FACTOR, sparsity: 0.6, weighting: "none" };
    const compressed = await runStage(upcycled, { ...spec, expertAxis: "compress" });
    expect(Math.max(...compressed.details.tensors.map(({ ranks }) => ranks[0]))).toBeLessThan(5);
    expect(await klOf(upcycled, compressed)).toBeLessThan(1e-6);
    expect(await klOf(upcycled, await runStage(upcycled, spec))).toBeGreaterThan(1e-3);
  });

  test("goes on from a saved layer to the same weights", async () => {
    expect(isSame(await runInterrupted(parent, FACTOR, 1), usual)).toBe(true);
  });

  test.each([
    ["qwen3-moe", { blocks: [0, 1] }, /blocks\[1\]: Block 1 has no experts\. Choose among 0, 2/],
    ["qwen3-moe", { blocks: [3] }, /has 3 blocks/],
    ["qwen3-moe", { sparsity: 0.999 }, /Use at most 0\.993/],
    ["qwen3-moe", { sparsity: 0.3, ranks: [1, 1, 1] }, /take the place of sparsity/],
    ["gpt2", {}, /no experts to factor/],
  ])("on %s refuses %j", async (model, options, reason) => {
    await expect(planStage(await openTiny(model), { ...FACTOR, ...options })).rejects.toThrow(
      reason,
    );
  });
});
