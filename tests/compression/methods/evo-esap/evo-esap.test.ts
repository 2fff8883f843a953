import { dirname } from "node:path";
import { measureExpertUsage } from "../../../../services/compression/algorithms/calibrate/expert-usage";
import { average, scoredTokens, Scorer } from "../../../../services/compression/inference/scorer";
import {
  CHANNEL_CRITERIA,
  EXPERT_CRITERIA,
} from "../../../../services/compression/methods/evo-esap/criteria";
import { sampledAcceptance } from "../../../../services/compression/methods/evo-esap/fitness";
import { keptPositions } from "../../../../services/compression/methods/evo-esap/units";
import { mean, range, sum } from "../../../../services/compression/numbers";
import { Progress } from "../../../../services/compression/progress";
import { divergence } from "../../../../services/compression/tensor/kernels";
import { Tensor } from "../../../../services/compression/tensor/tensor";
import { fileWith, readJson } from "../../../support/fixtures";
import { openTiny, tinyModel } from "../../../support/models";
import {
  inSession,
  isSame,
  judge,
  runStage,
  someSamples,
  valuesOf,
} from "../../../support/sidecar";
import { asUser } from "../../../support/user";
import { expectClose } from "../../../support/values";

const prune = async (model, options, setting = undefined) =>
  runStage(await openTiny(model), { method: "evo-esap", sparsity: 0.5, ...options }, setting);
const maskOf = (result) => result.artifacts[0].files["mask.json"];

describe("fitness", () => {
  const [p, q] = [
    [0.6, 0.3, 0.1],
    [0.4, 0.4, 0.2],
  ];
  const logitsOf = (rows) => Tensor.of(rows).log();

  test("ESAP and KL have their worked values, and are 1 and 0 for a model against itself", async () => {
    const targets = Tensor.of([0, 0], "I64");
    const { esap, kl } = divergence({
      logits: logitsOf([q, p]),
      reference: logitsOf([p, p]),
      targets,
    });
    expectClose(await valuesOf(Tensor.stack([esap, kl])), [0.8, 1, 0.08766, 0]);
  });

  test("SAP accepts one drawn token, and its mean over the draws is ESAP", async () => {
    const draws = range(10).map((index) => (index + 0.5) / 10);
    const predictions = {
      logits: logitsOf(draws.map(() => q)),
      reference: logitsOf(draws.map(() => p)),
    };
    const accepted = await valuesOf(sampledAcceptance(predictions, Tensor.of(draws)));
    expectClose(accepted, [1, 1, 1, 1, 0.75, 0.75, 0.75, 0.75, 0.5, 0.5]);
    expect(mean(accepted)).toBeCloseTo(0.8, 6);
  });

  test("averages within a sample and then over samples", () => {
    const { perSample, perToken } = average([1 + 0.8 + 0.6, 0.4], [3, 1]);
    expectClose([perSample, perToken], [0.6, 0.7]);
  });

  test("counts neither prompt nor padding", () =>
    inSession(async (session) => {
      const model = await (await openTiny("olmoe")).load(session);
      const samples = [
        { tokens: Uint32Array.of(9, 9, 9, 10, 8, 6), firstScored: 3 },
        { tokens: Uint32Array.of(9, 4), firstScored: 1 },
      ];
      const scorer = await Scorer.open(session, model, samples);
      const [{ target }] = await scorer.score(model, [[]], {
        target: scoredTokens.targets.div(10),
      });
      expectClose([target.perSample, target.perToken], [0.6, 0.7]);
    }));
});

describe("criteria", () => {
  test("expert usage equals a count made token by token, with padding in the batch", () =>
    inSession(async (session) => {
      const checkpoint = await openTiny("olmoe");
      const samples = await someSamples(session, 3, 24);
      samples[1].tokens = samples[1].tokens.slice(0, 5);
      const layers = [checkpoint.layout.architecture.blocks[1].mlp];
      const model = await checkpoint.load(session);
      const [usage] = await measureExpertUsage(
        session,
        model,
        checkpoint.layout,
        layers,
        samples,
        new Progress(),
      );

      const expected = await asUser("expert_usage.py", {
        folder: tinyModel("olmoe"),
        samples: samples.map((sample) => [...sample.tokens]),
      });
      expectClose(Object.values(usage).flat(), expected.flat(), 1e-3);
    }));

  test("follow their definitions, and give an unvisited expert 0", () => {
    const usage = {
      tokens: [2, 0],
      routerWeight: [0.7, 0],
      outputNorm: [5, 0],
      weightedOutputNorm: [1.9, 0],
    };
    const scores = ["frequency", "seer", "ean", "reap"].map((name) => EXPERT_CRITERIA[name](usage));
    expect(scores).toEqual([
      [2, 0],
      [0.7, 0],
      [5, 0],
      [0.95, 0],
    ]);

    const activity = {
      mean: [2, -1],
      meanMagnitude: [2, 3],
      meanSquare: [5, 10],
      weightNorm: [5, 1],
    };
    expect(CHANNEL_CRITERIA.reap(activity)).toEqual([10, 3]);
    expect(CHANNEL_CRITERIA.fluctuation({ ...activity, hasBias: true })).toEqual([5, 3]);
    expectClose(CHANNEL_CRITERIA.fluctuation({ ...activity, hasBias: false }), [
      5 * Math.sqrt(5),
      Math.sqrt(10),
    ]);
  });

  test("break ties by index", () => {
    expect(keptPositions([1, 0, 5, 0, 0], 2)).toEqual([0, 2, 4]);
  });

  test("list the experts that one two-token sample leaves unvisited", async () => {
    const samples = [{ tokens: Uint32Array.of(5, 6), firstScored: 1 }];
    const result = await prune("olmoe", { search: "uniform", criterion: "reap" }, { samples });
    expect(result.warnings).toEqual([expect.stringMatching(/saw no calibration token/)]);
    for (const { block, scores } of maskOf(result).layers) {
      expect(result.details.unvisited[block]).toEqual(
        range(8).filter((expert) => scores[expert] === 0),
      );
      expect(scores.every(Number.isFinite)).toBe(true);
    }
  });

  test("`auto` takes the best at the uniform allocation", async () => {
    const { details } = await prune("olmoe", { criterion: "auto", search: "uniform" });
    expect(Object.keys(details.criteria).sort()).toEqual([
      "ean",
      "fisher",
      "frequency",
      "reap",
      "reconstruction",
      "seer",
    ]);
    expect(details.criteria[details.criterion]).toBe(Math.max(...Object.values(details.criteria)));
    expect(details.fitness).toBe(details.criteria[details.criterion]);
  });
});

describe("the stage", () => {
  test.each([
    ["olmoe", { search: "fast" }, 12],
    ["olmoe", { search: "paper", population: 8, generations: 3, granularity: 2 }, 6],
    ["qwen3-moe", { fitness: "kl" }, 8],
    ["qwen3-moe", { units: "channels" }, 2],
    ["gpt2", { fitness: "nll" }, 12],
    ["llama", { fitness: "sap", sparsity: 0.4 }, 6],
  ])(
    "on %s with %j meets its budget, and saves the model that it scored",
    async (model, options, budget) => {
      const { details, output, plan } = await prune(model, options);
      expect(details.allocation).toHaveLength(3);
      expect(sum(details.allocation)).toBe(budget);
      expect(output.layout.parameters).toBe(plan.layout.parameters);

      const { esap } = await judge(await openTiny(model), output);
      expect(esap).toBeCloseTo(details.fitness, 6);
      expect(esap).toBeLessThan(0.99);
    },
  );

  test("ranks experts by `fisher`, and its mask gives the same weights", async () => {
    const result = await prune("olmoe", {});
    const mask = maskOf(result);
    expect(mask).toMatchObject({ format: 1, criterion: "fisher" });
    expect(result.details.scorings).toBeLessThanOrEqual(20);
    const folder = dirname(fileWith("mask.json", JSON.stringify(mask)));
    expect(isSame(await prune("olmoe", { mask: folder }), result)).toBe(true);
  });

  test("never scores below uniform, and gives one result for one seed", async () => {
    const options = { search: "paper", population: 6, generations: 2 };
    const [first, second] = [await prune("olmoe", options), await prune("olmoe", options)];
    const uniform = await prune("olmoe", { search: "uniform" });
    expect(first.details.uniformFitness).toBe(uniform.details.fitness);
    expect(first.details.fitness).toBeGreaterThanOrEqual(uniform.details.fitness);
    expect(maskOf(second)).toEqual(maskOf(first));
  });

  test("can follow itself, and equal layers need no loader however they came about", async () => {
    const uneven = await prune("olmoe", { search: "uniform", sparsity: 1 / 24 });
    expect(uneven.plan.warnings[0]).toMatch(/needs trust_remote_code/);
    expect(readJson(uneven.output.path, "config.json").espalier.format).toBe(6);

    const { output } = await runStage(uneven.output, { method: "evo-esap", sparsity: 17 / 23 });
    const config = readJson(output.path, "config.json");
    expect(config).toEqual({ ...readJson(tinyModel("olmoe"), "config.json"), num_experts: 2 });
  });
});
