/**
 * Every ordered pair of methods is either planned, or refused with the reason. Of the methods that
 * leave the same kind of result, one is run before each follower. A method that the tables below do
 * not name is run in every pair, with its defaults.
 */
import { Checkpoint } from "../../../services/compression/checkpoint/checkpoint";
import { storedBytes } from "../../../services/compression/checkpoint/storage";
import { checkRecipe } from "../../../services/compression/recipe/parse";
import { planRecipe } from "../../../services/compression/recipe/plan-recipe";
import { localFolder } from "../../../services/compression/sources/local";
import { calibrationText } from "../../support/fixtures";
import { copyOfModel } from "../../support/models";
import { inSession, judge, runStage, someSamples } from "../../support/sidecar";
import { adapterFor, tunedFrom } from "../../support/tuned";
import { briefStage, expectClearRefusal, SWEPT_METHODS } from "../../support/methods";

/** Where a method's defaults would be slow, or would not suit the tiny model. */
const OPTIONS = {
  "evo-esap": { search: "uniform" },
  "lr-qat": { ranges: "minmax", start: "nearest" },
  reallm: { steps: 0, blockSteps: 0, rank: 2, bits: 4, vectorLength: 1, permute: "never" },
  finetune: { rank: 2 },
  "me-switch": { steps: 0 },
  "expert-skipping": { policy: "aset" },
  decompose: { scheme: "tucker", sparsity: 0.3, blocks: [2] },
  ddp: { sparsity: 0.25 },
  uniql: { groupSize: 32, rates: [0.25] },
  "iterative-puzzle": { rounds: 1, levels: 4, scoreSamples: 1 },
};

const PRUNING = ["evo-esap", "ddp", "iterative-puzzle"];
const TUNING_QUANTIZERS = ["lr-qat", "pe-qat", "reallm"];
const ON_FUSED_EXPERTS = ["puzzle-moe", "td-moe"];
const ON_ANY_ENCODING = ["finetune", "lora-quant", "expert-skipping"];

/** Which methods may follow which. Any other pair of the methods named here must be refused. */
const FOLLOWERS = [
  {
    after: PRUNING,
    may: [
      ...PRUNING,
      ...TUNING_QUANTIZERS,
      ...ON_FUSED_EXPERTS,
      "quantize",
      "uniql",
      "decompose",
      "finetune",
      "expert-skipping",
    ],
  },
  { after: [...TUNING_QUANTIZERS, "quantize", "uniql"], may: ON_ANY_ENCODING },
  {
    after: ["finetune", "me-switch", "lora-quant"],
    may: [
      ...TUNING_QUANTIZERS,
      ...ON_FUSED_EXPERTS,
      "quantize",
      "decompose",
      "finetune",
      "me-switch",
      "expert-skipping",
    ],
  },
  { after: ON_FUSED_EXPERTS, may: [...ON_ANY_ENCODING, "quantize", "decompose"] },
  {
    after: ["expert-skipping"],
    may: [
      ...TUNING_QUANTIZERS,
      ...ON_FUSED_EXPERTS,
      "quantize",
      "decompose",
      "finetune",
      "lora-quant",
    ],
  },
  { after: ["decompose"], may: [...ON_FUSED_EXPERTS, "quantize", "finetune", "expert-skipping"] },
];

const NAMES = SWEPT_METHODS.map(({ name }) => name);
const followersOf = (method) => FOLLOWERS.find(({ after }) => after.includes(method))?.may;

/** The methods of a row take turns, so each is run before some follower. */
function isRun(first, second) {
  const row = FOLLOWERS.find(({ after }) => after.includes(first));
  if (!row || !followersOf(second)) return true;
  return row.after[row.may.indexOf(second) % row.after.length] === first;
}

let parent, stages, samples;
const results = {};

beforeAll(async () => {
  const base = await Checkpoint.open(copyOfModel("family/olmoe", { num_experts_per_tok: 3 }));
  parent = await tunedFrom(base, 1, { size: 0.003 });
  const sources = {
    "me-switch": { base: base.path },
    "lora-quant": { adapter: await adapterFor(base, 1, { size: 0.003 }) },
  };
  stages = Object.fromEntries(
    SWEPT_METHODS.map((method) => [
      method.name,
      { ...briefStage(method), ...OPTIONS[method.name], ...sources[method.name] },
    ]),
  );
  samples = await inSession((session) => someSamples(session, 4));
});

/** A method's result as the only stage, and its KL from the original model. */
async function alone(method) {
  if (!results[method]) {
    const { output } = await runStage(parent, stages[method], { samples });
    results[method] = { output, kl: (await judge(parent, output)).kl };
  }
  return results[method];
}

async function planOf(first, second) {
  const data = { calibration: calibrationText() };
  const recipe = { model: parent.path, data, stages: [stages[first], stages[second]] };
  return planRecipe(await checkRecipe(recipe), localFolder);
}

test("the tables name only methods that exist", () => {
  const named = FOLLOWERS.flatMap(({ after, may }) => [...after, ...may]);
  expect(NAMES).toEqual(expect.arrayContaining([...named, ...Object.keys(OPTIONS)]));
});

test.each(NAMES)("%s alone stays close to the original model", async (method) => {
  // Two unrelated models of this kind are about 0.6 apart.
  expect((await alone(method)).kl).toBeLessThan(0.1);
});

test.each(NAMES.flatMap((first) => NAMES.map((second) => [first, second])))(
  "%s and then %s",
  async (first, second) => {
    const plan = await planOf(first, second).catch((error) => error);
    const isRefused = plan instanceof Error;
    const isListed = followersOf(first) && followersOf(second);
    if (isListed) expect(isRefused).toBe(!followersOf(first).includes(second));
    if (isRefused) {
      expectClearRefusal(plan);
      expect(plan.message).toMatch(/^stages\[1\].*\. [A-Z].*\.$/);
      return;
    }
    if (!isRun(first, second)) return;

    const [one, other] = [await alone(first), await alone(second)];
    const { output } = await runStage(one.output, stages[second], { samples, parent });
    // A plan cannot know td-moe's ranks, and factors of tiny ranks have many scales.
    const tolerance = first === "td-moe" ? 0.05 : 0.02;
    expect(Math.abs(storedBytes(output.layout) / plan.result.bytes - 1)).toBeLessThan(tolerance);
    const { kl } = await judge(parent, output);
    // The root of a small KL is a distance, so a pair loses no more than its two stages do alone.
    const summed = Math.sqrt(one.kl) + Math.sqrt(other.kl);
    // An unlisted method gets more room, since one that loses nothing may still hinder the next.
    const bound = isListed ? 1.1 * summed : Math.max(2 * summed, 0.1);
    expect(Math.sqrt(kl)).toBeLessThan(bound);
    expect(kl).toBeLessThan(0.4);
  },
);
