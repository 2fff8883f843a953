/** Stacks and completions through the whole platform, with the real `openai` client. */
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import OpenAI from "openai";
import { download } from "../../services/cli/download";
import { upload } from "../../services/cli/upload";
import { Checkpoint } from "../../services/compression/checkpoint/checkpoint";
import { range, sum } from "../../services/compression/numbers";
import { button, labelled, link, seen, useBrowser } from "../support/browser";
import { runCli } from "../support/cli";
import { newProject } from "../support/cluster";
import { fileWith, jsonLines, readJson } from "../support/fixtures";
import { copyOfModel, openTiny, tinyModel } from "../support/models";
import {
  pulled,
  runJob,
  sharedClient,
  submit,
  untilTraining,
  uploaded,
  usePlatform,
} from "../support/platform";
import { endlessRecipe } from "../support/recipes";
import { adapterFor, swapTokens, tunedFrom } from "../support/tuned";
import { collect } from "../support/values";

usePlatform();

const open = useBrowser();
const records = (prompt) =>
  fileWith(
    "text.jsonl",
    jsonLines(range(40).map((at) => ({ prompt: prompt(at), answer: "A white whale." }))),
  );
// The tiny models end a text with 0 or 7.
const GREEDY = { prompt: "Call me", temperature: 0, logit_bias: { 0: -100, 7: -100 } };
let client, openai, baseId, delta, deltaPlan, adapter, tuned, stack;

const textOf = async (model, rest = {}) =>
  (await openai.completions.create({ ...GREEDY, model, ...rest })).choices[0].text;
const pushed = async (path, kind = "model") => (await upload(client, path, kind)).id;
const hashesOf = ({ files }) => Object.fromEntries(files.map(({ path, sha256 }) => [path, sha256]));
const cli = (...args) => runCli(args, { ESPALIER_URL: client.url, ESPALIER_TOKEN: client.secret });

beforeAll(async () => {
  client = await newProject(sharedClient);
  openai = new OpenAI({ baseURL: `${client.url}/v1`, apiKey: client.secret, maxRetries: 0 });
  const base = await openTiny("gpt2");
  const frozen = [base.layout.architecture.embedding];
  const dataOf = (source) => ({ calibration: { source, samples: 8, length: 48 } });
  const deltaRecipe = {
    model: (await tunedFrom(base, 1, { frozen })).path,
    data: dataOf(records((at) => `How many is ${at} plus 2?`)),
    stages: [{ method: "me-switch", base: base.path, steps: 2, batch: 2 }],
  };
  deltaPlan = await client.plan(await uploaded(deltaRecipe, client));
  delta = await runJob(deltaRecipe, client);
  const stages = [{ method: "lora-quant", adapter: await adapterFor(base, 2) }];
  adapter = await runJob(
    { model: base.path, data: dataOf(records((at) => `Write function f${at}.`)), stages },
    client,
  );
  tuned = await runJob(
    {
      model: base.path,
      data: {
        training: { samples: 2, length: 8 },
        calibration: { samples: 2, length: 8 },
        evaluation: { samples: 2 },
      },
      stages: [{ method: "finetune", steps: 1, batch: 1 }],
    },
    client,
  );
  baseId = await pushed(base.path);
  const members = { sums: delta.checkpoint, code: adapter.id, plain: tuned.checkpoint };
  stack = await client.createStack({ base: baseId, members });
});

describe("a stack", () => {
  test("has members whose reports tell their own bytes, as planned, and what their tuning gained", () => {
    const baseBytes = statSync(join(tinyModel("gpt2"), "model.safetensors")).size;
    for (const { report } of [delta, adapter, tuned])
      expect(report.result.bytes - report.result.ownBytes).toBe(baseBytes);
    expect(delta.report.result).toMatchObject(deltaPlan.result);
    const [ofDelta, ofAdapter] = [delta, adapter].map(
      ({ report }) => report.stages[0].details.heldOut,
    );
    expect(ofDelta.kl).toBeCloseTo(delta.report.result.kl, 5);
    expect(ofDelta.tunedLoss).toBeCloseTo(Math.log(delta.report.parent.perplexity), 4);
    expect(ofAdapter.baseLoss).toBeCloseTo(Math.log(adapter.report.parent.perplexity), 4);
    expect(ofAdapter.resultLoss).toBeCloseTo(Math.log(adapter.report.result.perplexity), 4);
    expect(ofAdapter.kl).toBeLessThan(adapter.report.result.kl / 2);
  });

  test("knows its base by its hash, and holds it once, in the store and when pulled", async () => {
    const { sha256, bytes } = (await client.artifact(baseId)).files.find(
      ({ path }) => path === "model.safetensors",
    );
    expect(stack.kind).toBe("delta-stack");
    expect(await client.stack(stack.id)).toEqual({
      id: stack.id,
      base: { sha256, bytes },
      members: [
        { name: "code", kind: "adapter", ownBytes: adapter.report.result.ownBytes, isRouted: true },
        { name: "plain", kind: "adapter", ownBytes: tuned.report.result.ownBytes, isRouted: false },
        { name: "sums", kind: "delta", ownBytes: delta.report.result.ownBytes, isRouted: true },
      ],
    });
    expect(hashesOf(await client.artifact(delta.checkpoint))["model.base.safetensors"]).toBe(
      sha256,
    );
    const folder = await pulled(stack.id, client);
    const weights = readdirSync(folder, { recursive: true }).filter((path) =>
      path.endsWith(".safetensors"),
    );
    expect(sum(weights.map((path) => statSync(join(folder, path)).size))).toBe(
      bytes + sum([delta, adapter, tuned].map(({ report }) => report.result.ownBytes)),
    );
  });

  test("gives each member its own tokenizer, and keeps the word counts out of what is pulled", async () => {
    const pathsOf = ({ files }) => files.map(({ path }) => path);
    expect(pathsOf(stack)).toEqual(
      expect.arrayContaining([
        "members/sums/tokenizer.json",
        "members/sums/generation_config.json",
      ]),
    );
    const published = [stack, await client.artifact(delta.checkpoint)].flatMap(pathsOf);
    expect(published.filter((path) => path.endsWith("routing.json"))).toEqual([]);
    const { model } = await openai.completions.create({
      model: `${stack.id}:auto`,
      prompt: "Où suis-je",
    });
    expect(model).toBe(`${stack.id}:base`);

    const { id } = await client.createStack({ members: { alone: `${stack.id}:sums` } });
    const [profiles] = (await client.artifacts({ kind: "member-profile", parent: id })).items;
    expect(pathsOf(await client.artifact(profiles.id))).toEqual(["members/alone/routing.json"]);
    await client.deleteArtifact(id);
    await expect(client.artifact(profiles.id)).rejects.toThrow(/There is no artifact/);
  });

  test("gives any member back as the checkpoint that it was, by the CLI and by the hub's routes", async () => {
    expect(hashesOf(await client.artifact(`${stack.id}:sums`))).toEqual(
      hashesOf(await client.artifact(delta.checkpoint)),
    );
    expect(hashesOf(await client.artifact(`${stack.id}:base`))).toEqual(
      hashesOf(await client.artifact(baseId)),
    );
    const out = join(copyOfModel("gpt2"), "member");
    expect(await cli("pull", `${stack.id}:code`, "--out", out)).toMatchObject({ code: 0 });
    expect((await Checkpoint.open(out)).bytes).toBe(adapter.report.result.bytes);
    const headers = { authorization: `Bearer ${client.secret}` };
    const report = await fetch(
      `${client.url}/hub/espalier/${stack.id}.code/resolve/main/report.json`,
      { headers },
    );
    expect(await report.json()).toEqual(adapter.report);
    const again = await pushed(out);
    expect((await client.createStack({ members: { code: again } })).kind).toBe("delta-stack");
  });

  test("gains and loses members without touching the others, and a pull follows it", async () => {
    const text = records((at) => `Tell tale ${at} of the sea.`);
    const { stdout } = await cli(
      "stack",
      stack.id,
      `tales=${stack.id}:plain`,
      "--remove",
      "plain",
      "--text",
      `tales=${text}`,
    );
    const next = await client.artifact(stdout.trim());
    const others = (artifact) =>
      Object.entries(hashesOf(artifact)).filter(([path]) => !/plain|tales|^stack/.test(path));
    expect(others(next)).toEqual(others(stack));
    expect(
      (await openai.completions.create({ model: `${next.id}:auto`, prompt: "A tale of the sea" }))
        .model,
    ).toBe(`${next.id}:tales`);

    const folder = await pulled(stack.id, client);
    const writtenAt = () => statSync(join(folder, "base/model.safetensors")).mtimeMs;
    const before = writtenAt();
    writeFileSync(join(folder, "members/sums/notes.txt"), "mine");
    await download(client, next.id, folder);
    expect(writtenAt()).toBe(before);
    expect(readdirSync(join(folder, "members"))).toEqual(["code", "sums", "tales"]);
    expect(readJson(folder, "stack.json").format).toBe(1);
    expect(readFileSync(join(folder, "members/sums/notes.txt"), "utf8")).toBe("mine");
  });

  test("refuses a different base, shape or tokenizer, by the member's name", async () => {
    const on = async (path) =>
      client.createStack({ base: await pushed(path), members: { sums: delta.checkpoint } });
    await expect(on(tinyModel("gpt2-changed"))).rejects.toThrow(
      /members\.sums: It was made on a different base.* [0-9a-f]{64}/,
    );
    await expect(on(tinyModel("gpt2-wide"))).rejects.toThrow(
      /members\.sums: The shapes differ: transformer\./,
    );
    await expect(on(swapTokens(copyOfModel("gpt2")))).rejects.toThrow(
      /members\.sums: The tokenizers differ/,
    );
  });

  test("refuses what is no member, and names that are no folder's", async () => {
    const withMembers = (members) => client.createStack({ base: stack.id, members });
    await expect(withMembers({ whole: baseId })).rejects.toThrow(/whole model.*me-switch/);
    await expect(withMembers({ raw: tuned.stages[0].artifacts.adapter })).rejects.toThrow(
      /lora-quant/,
    );
    await expect(withMembers({ lost: "0123" })).rejects.toThrow(
      /members\.lost: There is no artifact/,
    );
    await expect(withMembers({ never: null })).rejects.toThrow(
      /no such member. It has: code, plain, sums/,
    );
    await expect(withMembers({ Sums: delta.id })).rejects.toThrow(/Only its case/);
    for (const name of ["../up", "auto", "a:b", ""])
      await expect(withMembers({ [name]: delta.id })).rejects.toThrow(/A name is/);
  });
});

describe("completions", () => {
  test("are listed, for every model and member", async () => {
    const ids = (await openai.models.list()).data.map(({ id }) => id);
    const ofStack = ["sums", "code", "plain", "auto", "base"].map((name) => `${stack.id}:${name}`);
    expect(ids).toEqual(expect.arrayContaining([baseId, delta.checkpoint, ...ofStack]));
    expect(await openai.models.retrieve(ofStack[0])).toMatchObject({
      id: ofStack[0],
      object: "model",
    });
  });

  test("continue a prompt as the job's own evaluation did", async () => {
    const { fingerprint } = delta.report;
    const { choices, usage, object } = await openai.completions.create({
      model: `${stack.id}:sums`,
      prompt: fingerprint.tokens.slice(0, 4),
      max_tokens: 1,
      logprobs: 1,
      logit_bias: { [fingerprint.tokens[4]]: 100 },
    });
    const { token_logprobs: own, top_logprobs: top } = choices[0].logprobs;
    expect(Object.values(top[0])[0] - own[0]).toBeCloseTo(
      fingerprint.topLogits[3] - fingerprint.nextTokenLogits[3],
      3,
    );
    expect([object, choices[0].finish_reason]).toEqual(["text_completion", "length"]);
    expect(usage).toEqual({ prompt_tokens: 4, completion_tokens: 1, total_tokens: 5 });
  });

  test("are the same from a member, from its checkpoint, in a mixed batch and as a stream", async () => {
    const models = [`${stack.id}:sums`, `${stack.id}:code`, stack.id];
    const alone = [];
    for (const id of [delta.checkpoint, adapter.id, baseId])
      alone.push(await textOf(id, { max_tokens: 40 }));
    expect(new Set(alone).size).toBe(3);
    expect(await Promise.all(models.map((model) => textOf(model, { max_tokens: 40 })))).toEqual(
      alone,
    );

    const streaming = { stream: true, stream_options: { include_usage: true } };
    const chunks = await collect(
      await openai.completions.create({
        ...GREEDY,
        model: models[0],
        max_tokens: 40,
        ...streaming,
      }),
    );
    expect(chunks.length).toBeGreaterThan(10);
    expect(chunks.map(({ choices }) => choices[0]?.text ?? "").join("")).toBe(alone[0]);
    expect(chunks.at(-2).choices[0].finish_reason).toBe("length");
    expect(chunks.at(-1)).toMatchObject({ choices: [], usage: { completion_tokens: 40 } });
  });

  test("take seeds, several choices and prompts, stops, echo and nulls", async () => {
    const sample = async (seed) =>
      (
        await openai.completions.create({
          ...GREEDY,
          model: baseId,
          prompt: ["A", "B"],
          n: 2,
          temperature: 1,
          seed,
          stop: null,
        })
      ).choices;
    const first = await sample(1);
    expect(first.map(({ index }) => index)).toEqual([0, 1, 2, 3]);
    expect(new Set(first.map(({ text }) => text)).size).toBe(4);
    expect(await sample(1)).toEqual(first);
    expect(await sample(2)).not.toEqual(first);

    const whole = await textOf(baseId);
    const [stop] = whole.slice(4).match(/[a-z]/);
    expect(await textOf(baseId, { stop, echo: true })).toBe(
      `Call me${whole.slice(0, whole.indexOf(stop))}`,
    );
    const ended = await openai.completions.create({
      model: baseId,
      prompt: "",
      logit_bias: { 7: 100 },
    });
    expect(ended.choices[0]).toMatchObject({ text: "", finish_reason: "stop" });
  });

  test("go, for ID:auto, to the member whose text each prompt is like", async () => {
    const prompt = ["How many is 70 plus 1?", "Write a function."];
    const { choices } = await openai.completions.create({
      ...GREEDY,
      model: `${stack.id}:auto`,
      prompt,
    });
    expect(choices.map(({ model }) => model)).toEqual([`${stack.id}:sums`, `${stack.id}:code`]);
    expect(choices[1].text).toBe(await textOf(`${stack.id}:code`, { prompt: prompt[1] }));
  });

  test("take the fields that other servers' clients send, and no new tokens", async () => {
    const extras = { repetition_penalty: 1, top_k: -1, min_tokens: 0, skip_special_tokens: true };
    expect(await textOf(baseId, extras)).toBe(await textOf(baseId));
    const ask = (fields) => openai.completions.create({ ...GREEDY, model: baseId, ...fields });
    expect(await ask({ prompt: "Call", max_tokens: 0, echo: true })).toMatchObject({
      choices: [{ text: "Call", finish_reason: "length" }],
      usage: { completion_tokens: 0 },
    });
    const ending = { logit_bias: { 0: 100 }, max_tokens: 3 };
    expect((await ask(ending)).usage.completion_tokens).toBe(1);
    expect((await ask({ ...ending, ignore_eos: true })).usage.completion_tokens).toBe(3);
  });

  test.each([
    [{ guided_json: {} }, 400, /guided_json: This is not supported/],
    [{ model: "0123" }, 404, /no model 0123/],
    [{ max_tokens: 64 }, 400, /holds 64 tokens/],
    [{ max_tokens: 64, stream: true }, 400, /holds 64 tokens/],
    [{ max_token: 3 }, 400, /Did you mean "max_tokens"/],
    [{ temperature: "hot" }, 400, /temperature: Must be a number/],
    [{ prompt: [1, "a"] }, 400, /prompt: Give a text/],
    [{ prompt: [-1] }, 400, /token -1/],
    [{ logit_bias: { 999: 1 } }, 400, /no token 999/],
    [{ logit_bias: { a: 1 } }, 400, /"a" must be a whole number/],
    [{ prompt: ["a", "b"], n: 64 }, 400, /limit is 64/],
    [{ suffix: "end" }, 400, /suffix/],
  ])("refuse %j in a way that the client reads", async (change, status, message) => {
    const asked = openai.completions.create({ ...GREEDY, model: baseId, ...change });
    await expect(asked).rejects.toMatchObject({ status, message: expect.stringMatching(message) });
  });

  test("name a stack's members when one is missing, and stay within their project and role", async () => {
    await expect(textOf(`${stack.id}:law`)).rejects.toThrow(/has: code, plain, sums, base, auto/);
    const as = ({ secret }) =>
      openai
        .withOptions({ apiKey: secret })
        .completions.create({ model: `${stack.id}:sums`, prompt: "a" });
    await expect(as(await newProject(sharedClient))).rejects.toMatchObject({
      status: 404,
      message: expect.not.stringMatching(/code/),
    });
    await expect(as(await client.createKey({ role: "read" }))).rejects.toMatchObject({
      status: 403,
    });
  });

  test("are answered while the only worker is in the middle of a job", async () => {
    const expected = await textOf(`${stack.id}:sums`, { max_tokens: 2 });
    const job = await submit(endlessRecipe("olmoe"), client);
    try {
      await untilTraining(job, client);
      expect(await textOf(`${stack.id}:sums`, { max_tokens: 2 })).toBe(expected);
      expect((await client.job(job.id)).status).toBe("running");
    } finally {
      await client.cancel(job.id);
    }
  });

  test("show in the playground, beside another model's, with the selected member", async () => {
    const { page, go, complaints } = await open(`${client.url}/#key=${client.secret}`);
    await go(`/artifacts/${stack.id}`);
    await link(page, "sums").waitFor();
    await link(page, "Try it").click();
    const prompt = "Write function f3. <b>";
    await labelled(page, "Text to continue").fill(prompt);
    await labelled(page, "Beside it").selectOption(`${stack.id}:base`);
    await button(page, "Continue").click();
    await seen(page, /Selected code\. It (ended|reached)/);
    await button(page, "Continue").waitFor();
    const plain = { prompt, max_tokens: 32, logit_bias: null };
    const expected = [await textOf(`${stack.id}:code`, plain), await textOf(baseId, plain)];
    expect(await page.locator("pre").allTextContents()).toEqual(
      expected.map((text) => prompt + text),
    );
    expect(complaints).toEqual([]);
    await labelled(page, "New tokens").fill("500");
    await button(page, "Continue").click();
    await seen(page, /holds 64 tokens/);
  });

  test("outlive the jobs that made the members", async () => {
    const expected = await textOf(`${stack.id}:code`);
    await client.deleteJob(adapter.id);
    expect(await client.findArtifact(adapter.checkpoint)).toBeUndefined();
    expect(existsSync(join(await pulled(`${stack.id}:code`, client), "model.safetensors"))).toBe(
      true,
    );
    expect(await textOf(`${stack.id}:code`)).toBe(expected);
  });
});
