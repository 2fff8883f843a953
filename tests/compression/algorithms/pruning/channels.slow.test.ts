/** The methods that cut coupled channels, on every family: as a user loads them, against masks. */
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { MASK_FILE } from "../../../../services/compression/algorithms/pruning/channel-mask";
import { revisionAtPruningRate } from "../../../../services/compression/checkpoint/pruning-rates";
import { savedRevision } from "../../../../services/compression/checkpoint/save-checkpoint";
import { storedBytes } from "../../../../services/compression/checkpoint/storage";
import { TextGenerator } from "../../../../services/compression/inference/generate";
import { runCli } from "../../../support/cli";
import { DENSE_TYPES as DENSE, SWEPT_TYPES as TYPES } from "../../../support/families";
import { calibrationText, newFolder, readJson } from "../../../support/fixtures";
import { openTiny } from "../../../support/models";
import { gateway, pulled, runJob, usePlatform } from "../../../support/platform";
import { tinyRecipe } from "../../../support/recipes";
import {
  inOffloadedSession,
  inSession,
  isSame,
  judge,
  runStage,
  shortfall,
} from "../../../support/sidecar";
import { loadAsUser } from "../../../support/user";
import { collect, expectClose } from "../../../support/values";

usePlatform();

const PROMPT = [5, 80, 17, 301, 44, 9, 120, 7, 66];
const SHORT = { steps: 4, batch: 2 };
const RATE = 0.3;
const MIXED = /^(qwen2_moe|qwen3_next|ernie|deepseek|nemotron|glm)/;
const WITH_WHOLE_ATTENTION = /^(olmoe|phi3|glm_moe_dsa|qwen3_next|qwen3_5|qwen4)/;
/** Their norms do not commute with a rotation of the residual stream. */
const UNROTATED = /^(gpt2|gemma3|phimoe|glm_moe_dsa|qwen3_next|qwen3_5|qwen4)/;

function unitsOf(type) {
  const channels = DENSE.includes(type) || MIXED.test(type) ? ["channels"] : [];
  return [
    ...(WITH_WHOLE_ATTENTION.test(type) ? [] : ["heads"]),
    ...channels,
    ...(DENSE.includes(type) ? [] : ["expert-channels"]),
  ];
}

const stagesOf = (type) => ({
  ...(type !== "mamba2" && {
    ddp: {
      method: "ddp",
      ...SHORT,
      sparsity: 0.34,
      units: unitsOf(type),
      budget: type.length % 2 ? "layer" : "global",
    },
  }),
  "iterative-puzzle": {
    method: "iterative-puzzle",
    sparsity: 0.4,
    rounds: 2,
    steps: 0,
    levels: 4,
    scoreSamples: 2,
  },
  uniql: { method: "uniql", ...SHORT, rates: [RATE], groupSize: type.length % 2 ? 8 : 128 },
});

/** For results that are exact but for the type that they are stored in. */
async function inFloat32(type) {
  const stored = await openTiny(`family/${type}`);
  const exact = [...stored.layout.entries].map(([name, { shape }]) => [
    name,
    { dtype: "F32", shape },
  ]);
  const revision = { layout: stored.layout.with(exact), contents: new Map() };
  return inSession((session) => savedRevision(session, stored, revision, newFolder()));
}

const outcomes = {};
const cases = TYPES.flatMap((type) => Object.keys(stagesOf(type)).map((method) => [method, type]));

beforeAll(async () => {
  const requests = [];
  for (const [method, type] of cases) {
    const parent = await (method === "ddp" ? inFloat32(type) : openTiny(`family/${type}`));
    const result = await runStage(parent, stagesOf(type)[method]);
    const { output } = result;
    const cut =
      method === "uniql"
        ? await inSession((session) =>
            savedRevision(session, output, revisionAtPruningRate(output, RATE), newFolder()),
          )
        : output;
    outcomes[`${method} ${type}`] = { ...result, parent, cut, figures: await judge(parent, cut) };
    requests.push({
      folder: output.path,
      parent: parent.path,
      text: calibrationText(),
      mask: result.artifacts[0].files[MASK_FILE],
      samples: 8,
      length: 32,
      ...(method === "uniql" && { rate: RATE, twin: cut.path }),
    });
  }
  const answers = await loadAsUser(requests);
  cases.forEach((one, at) => (outcomes[one.join(" ")].loaded = answers[at]));
}, 900_000);

describe.each(cases)("%s on %s", (method, type) => {
  test("is smaller, and loads for a user as the masked model and as it was evaluated", () => {
    const { loaded, figures, output, cut, plan, parent } = outcomes[`${method} ${type}`];
    expect(loaded).toMatchObject({ missing: [], unexpected: [], generated: 4 });
    for (const gap of ["resavedGap", "decodedGap", "cachedGap"])
      expect([gap, loaded[gap] < 1e-4]).toEqual([gap, true]);
    expect(loaded.maskedGap).toBeLessThan(1e-4);
    expect(loaded.twinGap ?? 0).toBe(0);
    expectClose(figures.fingerprint.topLogits, loaded.fingerprint.topLogits, 1e-4);
    expect(figures.kl).toBeGreaterThan(1e-4);
    expect(cut.layout.parameters).toBeLessThan(0.99 * parent.layout.parameters);
    expect(output.bytes / storedBytes(plan.layout)).toBeLessThan(1.02);
    expect(output.bytes / storedBytes(plan.layout)).toBeGreaterThan(0.93);
  });

  test("generates in the sidecar, and evaluates the same a block at a time", async () => {
    const { cut, parent, figures } = outcomes[`${method} ${type}`];
    await inSession(async (session) => {
      const made = await collect((await TextGenerator.open(session, cut)).continue(PROMPT, 5));
      expect(await shortfall(session, cut, PROMPT, made)).toBeLessThan(1e-3);
    });
    expect((await judge(parent, cut, inOffloadedSession)).kl / figures.kl).toBeCloseTo(1, 4);
  });
});

test.each(TYPES)("sorting and rotating leave %s as it was", async (type) => {
  const parent = await inFloat32(type);
  const { output } = await runStage(parent, {
    method: "uniql",
    bits: 16,
    steps: 0,
    rotate: !UNROTATED.test(type),
  });
  expect((await judge(parent, output)).kl).toBeLessThan(1e-6);
});

test("some heads were left in unequal groups, which later stages keep", async () => {
  const { parent, output, figures } = outcomes["ddp llama"];
  expect(
    Object.keys(readJson(output.path, "config.json").espalier.keyHeads).length,
  ).toBeGreaterThan(0);
  for (const next of [
    { method: "quantize", bits: 8 },
    { method: "lr-qat", bits: 8, kvBits: 8, activationBits: 8, steps: 1, batch: 1 },
    { method: "uniql", bits: 8, steps: 0 },
    { method: "finetune", steps: 1, batch: 1 },
  ]) {
    const later = await runStage(output, next, { parent });
    expect((await judge(output, later.output)).kl).toBeLessThan(0.05 * figures.kl);
  }
  const again = await runStage(output, { method: "ddp", steps: 0, sparsity: 0.25 }, { parent });
  expect((await judge(output, again.output)).kl).toBeLessThan(2 * figures.kl);
});

test.each([
  { method: "ddp", steps: 0 },
  { method: "uniql", steps: 0 },
  { method: "iterative-puzzle", steps: 0, rounds: 2, levels: 4, ranking: "greedy" },
])("%j gives the same weights a block at a time", async (stage) => {
  const parent = await openTiny("family/nemotron_h");
  const [whole, offloaded] = [
    await runStage(parent, stage),
    await runStage(parent, stage, { during: inOffloadedSession }),
  ];
  expect(isSame(whole, offloaded)).toBe(true);
});

test("pull writes one pruning rate as a checkpoint of its own, which is the one that the report judged", async () => {
  const recipe = tinyRecipe("llama", [{ method: "uniql", ...SHORT, rates: [0, RATE] }]);
  const job = await runJob(recipe);
  const [whole, out] = [await pulled(job.checkpoint), join(newFolder(), "out")];
  const pull = (rate) => runCli(["pull", job.id, "--rate", rate, "--out", out], gateway);
  expect(await pull("0.5")).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("one of: 0, 0.3"),
  });
  expect(await pull(String(RATE))).toMatchObject({ code: 0 });
  expect(readdirSync(out).filter((name) => name.startsWith("."))).toEqual([]);
  expect(await pull(String(RATE))).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("empty --out"),
  });

  const { source: text, ...windows } = recipe.data.evaluation;
  const [loaded] = await loadAsUser([
    { folder: whole, rate: RATE, twin: out, parent: recipe.model, text, ...windows },
  ]);
  const [uncut, cut] = job.report.stages[0].details.rates;
  expect(loaded.twinGap).toBe(0);
  expectClose([uncut.kl, cut.kl], [job.report.result.kl, loaded.kl], 1e-5);
  expect(cut.residentBytes / loaded.residentBytes).toBeCloseTo(1, 1);
  expect(cut.bytes).toBeLessThan(0.9 * uncut.bytes);
});
