/** Jobs on gated models, hub data sets, mixes and no data, on a platform with little memory. */
import { parquetWriteBuffer } from "hyparquet-writer";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { Client } from "../../../services/api/client";
import { checkRecipe } from "../../../services/compression/recipe/parse";
import { planRecipe } from "../../../services/compression/recipe/plan-recipe";
import { summaryOf } from "../../../services/compression/recipe/plan-summary";
import { localFolder } from "../../../services/compression/sources/local";
import { runCli, startUp } from "../../support/cli";
import { calibrationText, fileWith, jsonLines, newFolder, readJson } from "../../support/fixtures";
import { COMMIT, startHub } from "../../support/hub";
import { copyOfModel, tinyModel } from "../../support/models";
import { pulled, runJob, submit, usePlatform, weightsHash } from "../../support/platform";
import { tinyRecipe } from "../../support/recipes";

const TOKEN = "hf_onlyForTheMock";
const lines = readFileSync(calibrationText(), "utf8")
  .split("\n")
  .filter((line) => line.length > 20);
const parquetOf = (data) => parquetWriteBuffer({ columnData: [{ name: "body", data }] });
const whales = {
  "data/train-00000-of-00002.parquet": parquetOf(lines.slice(0, 5)),
  "data/train-00001-of-00002.parquet": parquetOf(lines.slice(5, 40)),
  "data/test-00000-of-00001.parquet": parquetOf(lines.slice(40, 47)),
};
const pruned = { method: "evo-esap", generations: 1 };
const planOf = async (recipe) => planRecipe(await checkRecipe(recipe), localFolder);

usePlatform();

const home = join(newFolder(), "home");
let hub, up, client, budget;

/** The model's next file after its weights meets a rate limit, and then arrives damaged. */
const faults = [
  (response) => response.writeHead(429, { ratelimit: '"resolvers";r=0;t=1' }).end(),
  (response) => response.end("damaged"),
];
function intercept({ url }, response) {
  const hasWeights = hub.requests.some(
    ({ pathname, range }) => pathname.endsWith("model.safetensors") && !range,
  );
  const isLater = url.startsWith("/tiny/model/") && !url.endsWith("model.safetensors");
  return hasWeights && isLater && faults.shift()?.(response);
}

beforeAll(async () => {
  hub = await startHub(tinyModel("olmoe"), {
    datasets: { whales },
    token: TOKEN,
    breaks: 2,
    intercept,
  });
  // Enough to take a tiny model's jobs, and too little to be sure of holding one whole.
  budget = 1.1 * summaryOf(await planOf(tinyRecipe("olmoe", [pruned]))).leastMemoryBytes;
  up = await startUp(home, {
    // This makes the sidecar write something before any job.
    OMP_DISPLAY_ENV: "true",
    HF_ENDPOINT: hub.url,
    HF_TOKEN: TOKEN,
    ESPALIER_MEMORY: String(Math.round(budget)),
  });
  client = new Client(up.url, up.token);
});

afterAll(async () => {
  hub.close();
  up.child.kill("SIGINT");
  await once(up.child, "close");
});

test("a gated model is refused without its token, and is found by a saved login", async () => {
  const recipe = fileWith("recipe.json", JSON.stringify({ model: "hf:tiny/model" }));
  const settings = { HF_ENDPOINT: hub.url, HF_TOKEN: "", HF_HOME: newFolder() };
  expect(await runCli(["plan", recipe], settings)).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/HTTP 401.*HF_TOKEN/),
  });
  const loggedIn = await runCli(["plan", recipe], {
    ...settings,
    HF_TOKEN_PATH: fileWith("token", `${TOKEN}\n`),
  });
  expect(loggedIn).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/Export as transformers: allowed/),
  });
});

test("a gated model and a sharded data set are pinned, fetched over broken connections, and mixed with a file", async () => {
  const set = { source: "hf:tiny/whales", fields: { text: "body" } };
  const chats = lines.slice(50, 90).map((content) => ({
    messages: [
      { role: "user", content: "Go on." },
      { role: "assistant", content },
    ],
  }));
  const mix = [{ ...set, weight: 3 }, fileWith("chats.jsonl.gz", gzipSync(jsonLines(chats)))];
  const data = { calibration: { mix, samples: 16, length: 64 }, evaluation: set };
  const job = await runJob({ model: "hf:tiny/model@v1", data, stages: [pruned] }, client);

  expect(job.recipe).toMatchObject({
    model: `hf:tiny/model@${COMMIT}`,
    data: {
      calibration: { mix: [{ source: `hf:tiny/whales@${COMMIT}`, split: "train" }, { weight: 1 }] },
      evaluation: { split: "test" },
    },
  });
  expect(job.report.data).toMatchObject({
    calibration: { samples: 16, mix: [12, 4] },
    evaluation: { samples: 7 },
  });
  expect(job.report.warnings.join()).not.toMatch(/also the calibration/);
  const log = job.events.flatMap(({ message }) => message ?? []).join("\n");
  expect(log).toMatch(/rate limit.*Waiting[^]*arrived damaged/);
  expect(readFileSync(join(home, "logs/worker-1.log"), "utf8")).toContain("OPENMP");
  expect(log).not.toContain("OPENMP");
  const fetches = hub.requests.filter(({ pathname }) => pathname.endsWith("model.safetensors"));
  expect(fetches.filter(({ range }) => !range)).toHaveLength(1);
  expect(JSON.stringify(job)).not.toContain(TOKEN);
});

test("a LoRA run stores the adapter that it exports, and the export names its base on the hub", async () => {
  const stages = [{ method: "finetune", steps: 2, batch: 1, rank: 2 }];
  const recipe = tinyRecipe("olmoe", stages, { model: "hf:tiny/model", exports: ["peft"] });
  const job = await runJob(recipe, client);
  const { adapter } = job.stages[0].artifacts;
  expect((await client.artifact(adapter)).kind).toBe("adapter");

  const stored = await pulled(adapter, client);
  const exported = join(await pulled(job.checkpoint, client), "exports/peft");
  const weightsIn = (folder) => readFileSync(join(folder, "adapter_model.safetensors"));
  expect(weightsIn(stored).equals(weightsIn(exported))).toBe(true);
  expect(readJson(exported, "adapter_config.json")).toEqual({
    ...readJson(stored, "adapter_config.json"),
    base_model_name_or_path: "tiny/model",
    revision: COMMIT,
  });
});

test("under a small budget a job works a block at a time, to the same weights", async () => {
  const recipe = tinyRecipe("olmoe", [pruned, { method: "lr-qat", scope: "block", steps: 2 }]);
  const [offloaded, whole] = [await runJob(recipe, client), await runJob(recipe)];
  const isPaged = ({ events }) => events.some(({ message }) => /one block at a time/.test(message));
  expect([isPaged(offloaded), isPaged(whole)]).toEqual([true, false]);
  expect(await weightsHash(offloaded, client)).toBe(await weightsHash(whole));
  expect(offloaded.report.result.kl).toBeCloseTo(whole.report.result.kl, 6);
  expect(await client.plan(offloaded.request)).toMatchObject({
    isPaged: true,
    budgetBytes: Math.round(budget),
  });
});

test("a stage that needs the whole model says so at submission", async () => {
  const recipe = tinyRecipe("llama-wide", [{ method: "lr-qat", batch: 32 }]);
  const advice = /lr-qat needs the whole model, in about .*Set scope: block/;
  const job = await submit(recipe, client);
  await client.cancel(job.id);
  expect(job.waiting).toMatchObject({
    reason: "memory",
    place: null,
    message: expect.stringMatching(advice),
  });
  expect((await client.plan(job.request)).warnings).toEqual([expect.stringMatching(advice)]);

  const args = ["run", fileWith("recipe.json", JSON.stringify(recipe)), "--out", newFolder()];
  const refused = await runCli(args, { ESPALIER_HOME: newFolder(), ESPALIER_MEMORY: "500MB" });
  expect(refused).toMatchObject({ code: 2, stderr: expect.stringMatching(advice) });
});

test("with no data the original model writes its own, and the report says so", async () => {
  const data = { calibration: { samples: 6, length: 24 }, evaluation: { samples: 3 } };
  const recipe = { model: tinyModel("olmoe"), data, stages: [pruned] };
  const [job, offloaded] = [await runJob(recipe), await runJob(recipe, client)];
  const { calibration, search, evaluation } = job.report.data;
  expect([calibration.samples, search.selfGenerated, evaluation.samples]).toEqual([
    6,
    calibration.selfGenerated,
    3,
  ]);
  expect(job.report.warnings[0]).toMatch(/the original model writes its own text/);
  expect(offloaded.report.data).toEqual(job.report.data);

  const texts = [];
  for (const { selfGenerated } of [calibration, evaluation]) {
    texts.push(
      ...readFileSync(join(await pulled(selfGenerated), "self-generated.jsonl"), "utf8")
        .trim()
        .split("\n"),
    );
  }
  expect(new Set(texts).size).toBe(9);
});

test("a result never names the original model's own code", async () => {
  const model = copyOfModel("family/deepseek_v2", {
    auto_map: { AutoModelForCausalLM: "modeling_deepseek.DeepseekV2ForCausalLM" },
  });
  const { checkpoint } = await runJob({ ...tinyRecipe("olmoe", []), model });
  expect(readJson(await pulled(checkpoint), "config.json").auto_map).toBeUndefined();
});
