/** A job with exports, tasks and a floor, and the ways in which its result reaches a user. */
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { download } from "../../services/cli/download";
import { upload } from "../../services/cli/upload";
import { mean, range } from "../../services/compression/numbers";
import { runCli } from "../support/cli";
import { fileWith, heldOutText, jsonLines, newFolder, readJson } from "../support/fixtures";
import { tinyModel } from "../support/models";
import { need } from "../support/need";
import { pythonScript } from "../support/paths";
import { gateway, pulled, request, runJob, sharedClient, usePlatform } from "../support/platform";
import { tinyRecipe } from "../support/recipes";
import { asNewProcess } from "../support/user";
import { expectClose } from "../support/values";

usePlatform();

const words = readFileSync(heldOutText(), "utf8").match(/[a-z]+/g);
const phrase = (at, count) => words.slice(at, at + count).join(" ");
const passages = range(30).map((at) => phrase(10 * at, 3 + (at % 5)));
const questions = range(30).map((at) => ({
  question: phrase(9 * at, 3),
  choices: [1, 2, 3].map((count) => phrase(7 * at + count, count)),
  label: at % 3,
}));

const MODEL = "family/olmoe";
const stages = [{ method: "evo-esap", search: "uniform" }, { method: "quantize" }];
const exports = ["transformers", "compressed-tensors", "gguf"];
const tasks = [
  { type: "last-word", source: fileWith("passages.txt", passages.join("\n")) },
  {
    name: "<b>quiz</b> | 1",
    type: "multiple-choice",
    source: fileWith("quiz.jsonl", jsonLines(questions)),
  },
];

let job, folder, used;

beforeAll(async () => {
  job = await runJob(tinyRecipe(MODEL, stages, { exports, tasks, floor: { maxKl: 10 } }));
  folder = await pulled(job.checkpoint);
  const sharded = await upload(sharedClient, tinyModel("qwen3-moe"), "model");
  const names = { name: job.id, export: job.report.exports[0].artifact, sharded: sharded.id };
  const repositories = Object.fromEntries(
    Object.entries(names).map(([key, id]) => [key, `espalier/${id}`]),
  );
  used = await asNewProcess(
    [await need("userPython"), "-I", pythonScript("use_hub.py")],
    { ...repositories, tokens: job.report.fingerprint.tokens, passages, questions },
    {
      HF_ENDPOINT: `${gateway.ESPALIER_URL}/hub`,
      HF_TOKEN: gateway.ESPALIER_TOKEN,
      HF_HUB_OFFLINE: "0",
    },
  );
});

test("a result holds its exports, each of the size that was planned", async () => {
  const plan = await sharedClient.plan(job.request);
  expect(
    job.report.exports.map(({ format, bytes }) => ({ format, bytes, isAllowed: true })),
  ).toEqual(plan.exports.filter(({ bytes }) => bytes));
  expect(plan.result.bytes).toBe(job.report.result.bytes);
  expect(readJson(folder, "exports/compressed-tensors/config.json")).toMatchObject({
    num_experts: 6,
    quantization_config: { format: "pack-quantized" },
  });
  expect(readFileSync(join(folder, "exports/gguf/model.gguf")).subarray(0, 4).toString()).toBe(
    "GGUF",
  );
});

test("from_pretrained loads a job's result and its exports from /hub, with the evaluated logits", () => {
  expect(used.topLogits).toHaveLength(3);
  for (const logits of used.topLogits) expectClose(logits, job.report.fingerprint.topLogits, 1e-4);
  expect(used.shardedClass).toBe("Qwen3MoeForCausalLM");
  expect(used.commit).toMatch(/^[0-9a-f]{40}$/);
  expect(used.top).toEqual(exports.map((format) => `exports/${format}`).sort());
});

test("a snapshot has every file, and the original model's side files byte for byte", async () => {
  const isSame = (path, other) =>
    readFileSync(join(used.snapshot, path)).equals(readFileSync(join(other, path)));
  const { files } = await sharedClient.artifact(job.checkpoint);
  expect(files.filter(({ path }) => !isSame(path, folder))).toEqual([]);
  const sideFiles = [
    "tokenizer.json",
    "tokenizer_config.json",
    "chat_template.jinja",
    "generation_config.json",
    "LICENSE",
  ];
  expect(sideFiles.filter((path) => !isSame(path, tinyModel(MODEL)))).toEqual([]);
});

test("the hub's client lists refs and paths, and verifies every file of a snapshot", async () => {
  expect(used).toMatchObject({
    refs: [["main", used.commit]],
    head: used.commit,
    commits: [used.commit],
    paths: [
      ["RepoFolder", "exports"],
      ["RepoFile", "config.json"],
    ],
    verified: {
      checked_count: (await sharedClient.artifact(job.checkpoint)).files.length,
      mismatches: [],
    },
    globbed: [`espalier/${job.id}/exports/gguf/model.gguf`],
  });
});

test("the hub's client tells each refusal apart", async () => {
  expect(used.refusals).toEqual([
    ["RemoteEntryNotFoundError", 404],
    ["RevisionNotFoundError", 404],
    ["RepositoryNotFoundError", 404],
    [expect.any(String), 401],
  ]);
  const path = `/hub/espalier/${job.checkpoint}/resolve/main/LICENSE`;
  const part = await request(path, { headers: { range: "bytes=6-" } });
  expect([part.status, await part.text()]).toEqual([206, "you like.\r\n"]);

  const { secret } = await sharedClient.createKey({ role: "read", project: "strangers" });
  expect((await request(path, { headers: { authorization: `Bearer ${secret}` } })).status).toBe(
    404,
  );
});

test("tasks have the figures that transformers gives, question by question", () => {
  const [lastWord, quiz] = job.report.tasks;
  expect(lastWord).toMatchObject({ name: "last-word", items: 30 });
  expect(lastWord.result.accuracy).toBe(mean(used.lastWords.map(([, isRight]) => Number(isRight))));
  expect(Math.log(lastWord.result.perplexity)).toBeCloseTo(
    -mean(used.lastWords.map(([likelihood]) => likelihood)),
    4,
  );
  expect([quiz.result.accuracy, quiz.result.normalizedAccuracy]).toEqual(
    [0, 1].map((kind) => mean(used.choices.map((one) => Number(one[kind])))),
  );
  expect(quiz.change.value).toBeCloseTo(quiz.result.accuracy - quiz.parent.accuracy);
  expect(readFileSync(join(folder, "README.md"), "utf8")).toContain("\\<b\\>quiz\\</b\\> \\| 1");
});

test("each figure lies inside its interval", () => {
  const { result, parent, intervals } = job.report;
  const figures = {
    ...result,
    parentPerplexity: parent.perplexity,
    perplexityRatio: result.perplexity / parent.perplexity,
  };
  expect(Object.keys(intervals)).toHaveLength(6);
  for (const [name, [low, high]] of Object.entries(intervals)) {
    expect([name, low < figures[name] && figures[name] < high]).toEqual([name, true]);
  }
});

test("a missed floor fails the job, `run` delivers the result, and other uses wait for its acceptance", async () => {
  const recipe = fileWith(
    "recipe.json",
    JSON.stringify(
      tinyRecipe(MODEL, stages, { name: "strict", exports: ["gguf"], floor: { maxKl: 1e-6 } }),
    ),
  );
  const out = newFolder();
  const { code, stdout, stderr } = await runCli(["run", recipe, "--out", out, "--json"], gateway);
  expect([code, stderr]).toEqual([
    1,
    expect.stringMatching(/result is kept.*floor\.maxKl is 0\.000001/),
  ]);
  expect(JSON.parse(stdout)).toMatchObject({
    status: "failed",
    error: { kind: "quality" },
    report: { result: job.report.result },
  });
  expect(
    readFileSync(join(out, "model.safetensors")).equals(
      readFileSync(join(folder, "model.safetensors")),
    ),
  ).toBe(true);
  expect(readJson(out, "report.json").warnings.at(-1)).toMatch(/below the quality floor/);
  expect(readFileSync(join(out, "README.md"), "utf8")).toMatch(
    /# strict\n\n> \*\*The result is below/,
  );

  const { id, checkpoint, report } = JSON.parse(stdout);
  const [own, earlier] = await Promise.all(
    [report.exports[0], job.report.exports[2]].map(({ artifact }) =>
      sharedClient.artifact(artifact),
    ),
  );
  expect([own.name, own.failure.isAccepted, earlier.failure]).toEqual([
    "strict, as gguf",
    false,
    null,
  ]);
  const post = (path, body) =>
    request(path, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify(body),
    });
  async function uses() {
    const answers = [
      await request(`/hub/espalier/${id}/resolve/main/config.json`),
      await request(`/hub/api/models/espalier/${own.id}`),
      await post("/v1/completions", { model: checkpoint, prompt: "Call", max_tokens: 1 }),
      await post("/v1/stacks", { base: id }),
    ];
    return Promise.all(
      answers.map(async (one) => [one.status, /espalier accept/.test(await one.text())]),
    );
  }
  expect(await uses()).toEqual([403, 403, 400, 422].map((status) => [status, true]));
  const pull = (...more) => runCli(["pull", id, "--out", out, ...more], gateway);
  expect(await pull()).toMatchObject({ code: 2, stderr: expect.stringContaining("floor.maxKl") });
  expect(await pull("--below-floor")).toMatchObject({ code: 0 });

  expect(await runCli(["accept", id], gateway)).toMatchObject({ code: 0 });
  const accepted = await uses();
  expect(accepted.slice(0, 3)).toEqual(Array(3).fill([200, false]));
  expect(accepted[3][1]).toBe(false);
  expect((await sharedClient.artifact(checkpoint)).failure.isAccepted).toBe(true);

  await sharedClient.deleteArtifact(checkpoint);
  expect(await pull()).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("has been deleted"),
  });
});

test("a quantized result can be a job's model, and leaves no earlier export where it is pulled", async () => {
  const again = await runJob({
    ...tinyRecipe(MODEL, [], { exports: ["gguf"] }),
    model: `artifact:${job.checkpoint}`,
  });
  expect(again.report.parent.perplexity).toBeCloseTo(job.report.result.perplexity, 3);
  const out = await pulled(job.checkpoint);
  await download(sharedClient, again.checkpoint, out);
  expect(
    readFileSync(join(out, "exports/gguf/model.gguf")).equals(
      readFileSync(join(folder, "exports/gguf/model.gguf")),
    ),
  ).toBe(true);
  expect(existsSync(join(out, "exports/transformers/model.safetensors"))).toBe(false);
});

test("a key opens the hub's routes in the form that llama.cpp sends", async () => {
  const { secret } = await sharedClient.createKey({ role: "read" });
  const statusWith = async (token) => {
    const headers = { authorization: `Bearer ${token}` };
    return (await request(`/hub/api/models/espalier/${job.id}/refs`, { headers })).status;
  };
  const asHubToken = secret.replace(/^esp_/, "hf_");
  expect(await statusWith(asHubToken)).toBe(200);
  expect(await statusWith(`hf_${gateway.ESPALIER_TOKEN}`)).toBe(200);
  expect(await statusWith(`${asHubToken}0`)).toBe(401);
});
