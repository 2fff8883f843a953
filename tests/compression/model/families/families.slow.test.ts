/** What every family must do, on a tiny model of its stock class. */
import { readdirSync } from "node:fs";
import { MASK_FILE } from "../../../../services/compression/algorithms/pruning/channel-mask";
import { storedBytes } from "../../../../services/compression/checkpoint/storage";
import { verifyWeights } from "../../../../services/compression/checkpoint/verify-weights";
import { mlpsOf } from "../../../../services/compression/families/architecture";
import { TextGenerator } from "../../../../services/compression/inference/generate";
import { ALL_TYPES as TYPES } from "../../../support/families";
import { calibrationText } from "../../../support/fixtures";
import { openTiny, tinyModel, weightsOf } from "../../../support/models";
import {
  inOffloadedSession,
  inSession,
  judge,
  runStage,
  savedAgain,
  shortfall,
} from "../../../support/sidecar";
import { loadAsUser } from "../../../support/user";
import { collect, expectClose } from "../../../support/values";

const PROMPT = [5, 80, 17, 301, 44, 9, 120, 7, 66];

// No model's layers can share the first evenly.
const UNEVEN = { method: "evo-esap", sparsity: 0.34, generations: 1 };
const EVEN = { method: "evo-esap", sparsity: 0.25, search: "uniform" };
const TUNED = { method: "lr-qat", steps: 2, batch: 2, ranges: "minmax" };

const outcomes = {};

beforeAll(async () => {
  const results = [];
  for (const type of TYPES) {
    const parent = await openTiny(`family/${type}`);
    const canPrune = mlpsOf(parent.layout.architecture).length > 0;
    const pruned = canPrune
      ? { uneven: await runStage(parent, UNEVEN), even: await runStage(parent, EVEN) }
      : {};
    const tuned = await runStage(pruned.uneven?.output ?? parent, TUNED);
    outcomes[type] = { parent, ...pruned, tuned };
    for (const result of [...Object.values(pruned), tuned]) {
      result.figures = await judge(parent, result.output);
      const mask = result.artifacts?.[0].files[MASK_FILE];
      const request = {
        folder: result.output.path,
        parent: parent.path,
        text: calibrationText(),
        mask,
      };
      results.push([result, { ...request, samples: 8, length: 32 }]);
    }
  }
  const answers = await loadAsUser(results.map(([, request]) => request));
  results.forEach(([result], index) => (result.loaded = answers[index]));
}, 1_200_000);

function expectToLoadAsEvaluated({ loaded, figures, output, plan }) {
  expect(loaded).toMatchObject({ missing: [], unexpected: [], generated: 4 });
  expect(loaded.resavedGap).toBeLessThan(1e-5);
  expectClose(figures.fingerprint.topLogits, loaded.fingerprint.topLogits, 1e-4);
  expectClose([figures.kl, figures.esap], [loaded.kl, loaded.esap], 1e-5);
  expect(figures.kl).toBeGreaterThan(1e-4);
  expect(Math.abs(storedBytes(plan.layout) / output.bytes - 1)).toBeLessThan(0.01);
}

test("every family has a tiny model", () => {
  expect(readdirSync(tinyModel("family")).sort()).toEqual(TYPES.toSorted());
});

describe.each(TYPES)("%s", (type) => {
  test("is built and routed as its family says", async () => {
    const verifying = inSession((session) => verifyWeights(session, outcomes[type].parent));
    await expect(verifying).resolves.toBeUndefined();
  });

  test("saved unchanged, is the file that transformers wrote", async () => {
    const { parent } = outcomes[type];
    expect(weightsOf(await savedAgain(parent)).equals(weightsOf(parent))).toBe(true);
  });

  test("quantizes every matrix in a block but embeddings and routers", () => {
    const { layout } = outcomes[type].tuned.output;
    const left = [...layout.entries]
      .filter(
        ([name, { shape, encoding }]) => /\.\d+\./.test(name) && shape.length > 1 && !encoding,
      )
      .map(([name]) => name);
    const isKept = /(gate|router|conv1d)\.weight$|bias$|\.(indexer|ngram_embedding)\./;
    expect(left.filter((name) => !isKept.test(name))).toEqual([]);
  });

  test("tuned, loads for a user as it was evaluated, and generates from its codes", async () => {
    const { tuned } = outcomes[type];
    expectToLoadAsEvaluated(tuned);
    await inSession(async (session) => {
      const made = await collect(
        (await TextGenerator.open(session, tuned.output)).continue(PROMPT, 9),
      );
      expect(await shortfall(session, tuned.output, PROMPT, made)).toBeLessThan(1e-3);
    });
  });

  test("evaluates to the same figures a block at a time", async () => {
    const { parent, tuned } = outcomes[type];
    const { kl, perplexity, parentPerplexity } = await judge(
      parent,
      tuned.output,
      inOffloadedSession,
    );
    const whole = tuned.figures;
    expectClose(
      [kl / whole.kl, perplexity / whole.perplexity, parentPerplexity / whole.parentPerplexity],
      [1, 1, 1],
      1e-5,
    );
  });

  if (type === "mamba2") {
    test("has nothing to prune, and says so", async () => {
      await expect(runStage(outcomes[type].parent, EVEN)).rejects.toThrow(/no experts and no MLP/);
    });
    return;
  }

  test.each(["even", "uneven"])(
    "pruned (%s), is the original model under the mask and its own routing",
    (kind) => {
      const result = outcomes[type][kind];
      expectToLoadAsEvaluated(result);
      expect(result.loaded.loadsAsStock).toBe(kind === "even");
      expect(result.loaded.maskedGap).toBeLessThan(1e-4);
      expect(result.details.fitness).toBeCloseTo(result.figures.esap, 5);
    },
  );

  test("is searched to the same weights a block at a time", async () => {
    const { parent, uneven } = outcomes[type];
    const offloaded = await runStage(parent, UNEVEN, { during: inOffloadedSession });
    expect(offloaded.details.fitness).toBeCloseTo(uneven.details.fitness, 6);
    expect(weightsOf(offloaded.output).equals(weightsOf(uneven.output))).toBe(true);
  });
});

test("a router's groups lose as many experts each", async () => {
  const { parent, uneven } = outcomes.deepseek_v3;
  for (const { kept } of uneven.artifacts[0].files[MASK_FILE].layers) {
    const inGroups = [0, 1, 2].map(
      (group) => kept.filter((at) => Math.floor(at / 4) === group).length,
    );
    expect(inGroups).toEqual(Array(3).fill(kept.length / 3));
  }
  await expect(runStage(parent, { ...EVEN, granularity: 2 })).rejects.toThrow(
    /3 groups.*multiple of 3/,
  );
  await expect(runStage(parent, { ...EVEN, sparsity: 0.75 })).rejects.toThrow(/keep the 6 experts/);
});

test.each(TYPES)("%s names the norm that its LM head reads", async (type) => {
  const { entries, architecture } = (await openTiny(`family/${type}`)).layout;
  expect([...entries.keys()].some((name) => name.startsWith(`${architecture.finalNorm}.`))).toBe(
    true,
  );
});
