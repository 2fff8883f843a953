/** How a gateway reads the hub: with whose token, how often, and for how long. */
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Client } from "../../services/api/client";
import { eventually, runCli, startCli, startUp } from "../support/cli";
import { newProject } from "../support/cluster";
import { calibrationText, newFolder } from "../support/fixtures";
import { COMMIT, startHub } from "../support/hub";
import { tinyModel } from "../support/models";
import { finished, runJob } from "../support/platform";
import { expectRefusal } from "../support/problems";
import { startProxy } from "../support/proxy";

const TOKEN = "hf_onlyForTheMock";
const text = { source: "hf:tiny/whales", samples: 4, length: 16 };
const recipe = {
  model: "hf:tiny/model",
  data: { training: text },
  stages: [{ method: "finetune", steps: 1, batch: 1, rank: 2 }],
};

let hub, proxy, up, operator, job;
const settingsOf = (token) => ({ ESPALIER_URL: up.url, ESPALIER_TOKEN: token });
const ask = (path, init = {}) =>
  fetch(up.url + path, { ...init, headers: { authorization: `Bearer ${up.token}` } });

beforeAll(async () => {
  const datasets = { whales: { "train.txt": readFileSync(calibrationText()) } };
  hub = await startHub(tinyModel("llama"), { datasets, token: TOKEN });
  proxy = await startProxy(hub.url);
  up = await startUp(join(newFolder(), "home"), { HF_ENDPOINT: proxy.url, HF_TOKEN: TOKEN });
  operator = new Client(up.url, up.token);
  job = await runJob(recipe, operator);
});

afterAll(async () => {
  up.child.kill("SIGINT");
  await once(up.child, "close");
  proxy.close();
  hub.close();
});

test("planning again after an edit asks the hub nothing", async () => {
  await operator.plan(recipe);
  hub.requests.length = 0;
  for (const seed of [1, 2, 3]) await operator.plan({ ...recipe, seed });
  expect(hub.requests).toEqual([]);
});

test("another project gets nothing by the operator's token, nor from what that has read", async () => {
  const other = await newProject(operator);
  expect(await other.hubToken()).toMatchObject({ owner: "none" });
  for (const asked of [recipe, job.recipe]) {
    await expectRefusal(other.plan(asked), 422, /HTTP 401.*hub-token/);
    await expectRefusal(other.submit(asked), 422, /HTTP 401/);
  }
  await expectRefusal(other.setHubToken({ useOperators: true }), 403);
  await expectRefusal(other.setHubToken({ token: "hf_another" }, "default"), 403);

  await operator.setHubToken({ useOperators: true }, other.project);
  await other.plan(recipe);
  await operator.removeHubToken(other.project);
  await expectRefusal(other.plan(recipe), 422, /HTTP 401/);
});

test("a project's own token serves its plans and its workers, and is never shown", async () => {
  const other = await newProject(operator);
  const setting = startCli(["hub-token", "set"], settingsOf(other.secret));
  setting.child.stdin.end(`${TOKEN}\n`);
  expect((await setting.finished).stdout).toMatch(/with a token of its own/);
  expect(await other.hubToken()).toEqual({ project: other.project, owner: "own" });
  expect(JSON.stringify(await runJob(recipe, other))).not.toContain(TOKEN);
});

test("a retry reads every source at the first job's commit", async () => {
  const again = await finished(await operator.retry(job.id), operator);
  expect(again.request).toMatchObject({
    model: `hf:tiny/model@${COMMIT}`,
    data: { training: { ...text, source: `hf:tiny/whales@${COMMIT}` } },
  });
});

test("a hub name works as a stack's base, and among the models", async () => {
  const made = await runCli(["stack", "hf:tiny/model", `tuned=${job.id}`], settingsOf(up.token));
  expect(made).toMatchObject({ code: 0 });
  expect((await operator.stack(made.stdout.trim())).members).toMatchObject([{ name: "tuned" }]);
  const model = await ask(`/v1/models/${encodeURIComponent("hf:tiny/model@v1")}`);
  expect(await model.json()).toMatchObject({ id: "hf:tiny/model@v1", name: "tiny/model" });

  const other = await newProject(operator);
  await operator.setHubToken({ useOperators: true }, other.project);
  const request = { base: "hf:tiny/model", members: {} };
  await expectRefusal(other.createStack(request), 422, /No job of this project has fetched/);
});

test("planning holds up no other request, and stops when its client leaves", async () => {
  const leaving = new AbortController();
  proxy.stallAfter("down", 0);
  const body = JSON.stringify({ ...recipe, model: "hf:tiny/stalled" });
  const stalled = ask("/v1/plans", { method: "POST", body, signal: leaving.signal });
  await eventually(() => hub.requests.some(({ pathname }) => pathname.includes("stalled")));
  await expectRefusal(operator.plan({ model: "artifact:none" }), 422, /no artifact/);

  leaving.abort();
  await expect(stalled).rejects.toThrow();
  hub.requests.length = 0;
  await new Promise((resolve) => setTimeout(resolve, 500));
  // A thread that was still planning would send its request again.
  proxy.cut();
  proxy.mend();
  await new Promise((resolve) => setTimeout(resolve, 1500));
  expect(hub.requests).toEqual([]);
});
