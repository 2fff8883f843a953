/** One worker that is short of memory or disk, or is given damaged files. */
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync, rmSync, statSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { Readable } from "node:stream";
import { promisify } from "node:util";
import { LocalCluster } from "../../scripts/cluster/local-cluster";
import { processes, signal } from "../../scripts/cluster/processes";
import { Client } from "../../services/api/client";
import { Sidecar } from "../../services/compression/tensor/sidecar";
import { openDatabase } from "../../services/platform/database/connection";
import { blobName } from "../../services/platform/store/blob-store";
import { bucketOf } from "../support/bucket";
import { eventually, runCli, startCli } from "../support/cli";
import { metricOf, newProject } from "../support/cluster";
import { calibrationText, newFolder } from "../support/fixtures";
import { untilIn } from "../support/long-job";
import { finished, pulled, runJob, submit, untilTraining, weightsHash } from "../support/platform";
import { expectProblem, expectRefusal } from "../support/problems";
import { endlessRecipe, tinyRecipe } from "../support/recipes";

const quantized = tinyRecipe("gpt2", [{ method: "quantize" }]);
let cluster, client;

beforeAll(async () => {
  cluster = await LocalCluster.start(newFolder(), { ESPALIER_SAVE_SECONDS: "0" });
});
beforeEach(async () => (client = await newProject(cluster.client)));
afterAll(() => cluster.stop());

const messagesOf = ({ events }) => events.flatMap(({ message }) => message ?? []).join("\n");

async function limited(pid, resource, bytes, work) {
  const set = (soft) => execFileSync("prlimit", [`--pid=${pid}`, `--${resource}=${soft}:`]);
  set(bytes);
  try {
    return await work();
  } finally {
    set("unlimited");
  }
}

async function damageStored(sha256) {
  await bucketOf(cluster.env).damage(blobName(sha256));
  rmSync(join(cluster.folder, "worker/disk-cache", blobName(sha256)), { force: true });
}

test("a job says why it waits, and goes to the worker that it fits", async () => {
  const job = await submit(quantized, client);
  expect(job.waiting).toMatchObject({ reason: "workers" });
  await cluster.addWorker("small", { ESPALIER_MEMORY: "500MB" });
  const { message } = await eventually(async () => {
    const { waiting } = await client.job(job.id);
    return waiting.reason === "memory" && waiting;
  });
  expect(message).toMatch(/needs about \d{3}\.\d MB.*has 500.* MB.*ESPALIER_MEMORY/);

  await cluster.addWorker("worker");
  expect(await finished(job, client)).toMatchObject({ status: "succeeded", waiting: null });
  expect(await metricOf(cluster, "small", "espalier_queue_wait_seconds_count")).toBe(0);
  await cluster.remove("small");
});

test("jobs start by priority, and then in their order", async () => {
  const blocker = await submit(endlessRecipe("gpt2"), client);
  await untilTraining(blocker, client);
  const jobs = [];
  for (const priority of [0, -5, 7, 0])
    jobs.push(await client.submit({ ...blocker.recipe, stages: [] }, "", priority));
  expect(jobs[2].waiting).toMatchObject({ reason: "turn" });
  await client.cancel(blocker.id);
  const starts = [];
  for (const job of jobs) starts.push((await finished(job, client)).startedAt);
  expect(starts.toSorted()).toEqual([2, 0, 3, 1].map((index) => starts[index]));
});

test("the sidecar takes calls only from its worker", async () => {
  const { command } = processes().find(({ pid }) => pid === cluster.sidecarOf("worker"));
  const [, socket] = /--socket (\S+)/.exec(command);
  expect(statSync(socket).mode & 0o077).toBe(0);
  for (const key of [undefined, "wrong"]) {
    const stranger = new Sidecar(socket, key);
    await expect(stranger.call("describe", {})).rejects.toThrow(/only its own worker/);
    stranger.close();
  }
});

test("a sidecar that runs out of memory goes on in smaller batches", async () => {
  const recipe = tinyRecipe("llama-wide", [
    { method: "lr-qat", steps: 1, batch: 32, ranges: "minmax" },
  ]);
  recipe.data.calibration = { source: calibrationText(), samples: 32, length: 64 };
  await runJob(tinyRecipe("llama", recipe.stages), client);

  const pid = cluster.sidecarOf("worker");
  const held =
    1024 * Number(/VmData:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1]);
  const starved = await limited(pid, "data", held + 350e6, () => runJob(recipe, client));
  expect(messagesOf(starved)).toMatch(
    /ran out of memory\.\nTrying again, in batches of 1024 tokens/,
  );
  expect(starved.report.warnings.join()).toMatch(/For lack of memory/);

  const roomy = await runJob(recipe, client);
  expect(roomy.stages[0].cached).toBe(false);
  const [ofStarved, ofRoomy] = [starved, roomy].map(
    ({ report }) => report.stages[0].details.losses[0],
  );
  expect(ofStarved / ofRoomy).toBeCloseTo(1, 3);
});

test("a worker's full disk fails the job by that name, and leaves no result to be reused", async () => {
  const full = await limited(cluster.sidecarOf("worker"), "fsize", 20_000, async () =>
    finished(await submit(quantized, client), client),
  );
  expect(full).toMatchObject({ status: "failed", checkpoint: null });
  expect(full.error.message).toMatch(/disk is full\. Make room/);
  expect((await runJob(quantized, client)).stages[0].cached).toBe(false);
});

test("a gateway's full disk refuses the upload by that name", () =>
  limited(cluster.pidOf("gateway"), "fsize", 1e6, () =>
    expectRefusal(client.uploadBlob(Readable.from([Buffer.alloc(1.01e6)])), 507, /disk is full/),
  ));

test("a pull to a full disk says so, and goes on once there is room", async () => {
  const [{ checkpoint }, out] = [await runJob(quantized, client), newFolder()];
  const env = { ESPALIER_URL: cluster.url, ESPALIER_TOKEN: client.secret };
  const args = ["pull", checkpoint, "--out", out];
  // The command inherits the limit as it starts.
  const started = await limited(process.pid, "fsize", 20_000, () => startCli(args, env));
  expect(await started.finished).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/The disk is full.*Make room/),
  });
  expect((await runCli(args, env)).code).toBe(0);
});

test("a damaged upload fails its job once, and sending it again mends the store", async () => {
  const recipe = tinyRecipe("gpt2-changed", []);
  const { recipe: planned, checkpoint } = await runJob(recipe, client);
  await damageStored(await weightsHash({ checkpoint }, client));
  await expect(pulled(checkpoint, client)).rejects.toThrow(/does not match its hash/);

  const failed = await finished(await client.submit(planned), client);
  expect(failed.error.message).toMatch(/is damaged.*Upload it again/);
  expect(messagesOf(failed)).not.toMatch(/Trying again/);
  await pulled((await runJob(recipe, client)).checkpoint, client);
});

test("a damaged stage in the cache is computed again", async () => {
  const weights = await weightsHash(await runJob(quantized, client), client);
  await damageStored(weights);
  const again = await runJob(quantized, client);
  expect(again.stages[0].cached).toBe(false);
  expect(await weightsHash(again, client)).toBe(weights);
  await pulled(again.checkpoint, client);
});

test("a damaged saved state starts its stage again", async () => {
  const recipe = tinyRecipe("gpt2", [{ method: "lr-qat", steps: 80, ranges: "minmax" }]);
  const weights = await weightsHash(await runJob(recipe, cluster.client), cluster.client);
  const job = await submit(recipe, client);
  await untilIn("training", job, client);
  await cluster.remove("worker");

  const database = await openDatabase(cluster.env.DATABASE_URL);
  const where = { jobId: job.id, sha256: { not: null } };
  const { sha256 } = await database.savedState.findFirst({ where });
  await database.$disconnect();
  await damageStored(sha256);
  await cluster.addWorker("worker");
  const ended = await finished(job, client);
  expect(messagesOf(ended)).toMatch(/saved state is missing or damaged/);
  expect(await weightsHash(ended, client)).toBe(weights);
});

test("cancelling ends the sidecar's work, even if it does not listen", async () => {
  const job = await submit(endlessRecipe("gpt2"), client);
  await untilTraining(job, client);
  const deaf = cluster.sidecarOf("worker");
  signal(deaf, "SIGSTOP");
  await client.cancel(job.id);
  await eventually(() => cluster.sidecarOf("worker") !== deaf, 30_000);
  await runJob(quantized, client);
});

describe("a gateway with low limits", () => {
  let url, headers;
  const send = (path, init = {}) =>
    fetch(url + path, { ...init, headers: { ...headers, ...init.headers } });
  beforeAll(async () => {
    const limits = {
      ESPALIER_RATE_LIMIT: "20",
      ESPALIER_MAX_UPLOAD: "1MB",
      ESPALIER_MAX_STREAMS: "2",
    };
    url = await cluster.addGateway("strict", limits);
  });
  beforeEach(() => (headers = { authorization: `Bearer ${client.secret}` }));

  test("refuses one key's flood, and serves another", async () => {
    const answers = await Promise.all(Array.from({ length: 100 }, () => send("/v1/methods")));
    const refused = answers.find(({ status }) => status === 429);
    expect(refused.headers.get("retry-after")).toBe("1");
    await expectProblem(refused, 429, /20 requests a second/);
    const other = { authorization: `Bearer ${cluster.token}` };
    expect((await send("/v1/methods", { headers: other })).status).toBe(200);
  });

  test("refuses an upload at its limit, without waiting for its end", async () => {
    async function* unending() {
      yield Buffer.alloc(1e6 + 1);
      await new Promise(() => {});
    }
    await expectRefusal(
      new Client(url, client.secret).uploadBlob(unending()),
      413,
      /at most 1.* MB/,
    );
  });

  test("refuses large and deeply nested bodies", async () => {
    const post = (path, body) =>
      send(path, { method: "POST", body, headers: { "content-type": "application/json" } });
    const nested = "[".repeat(100_000) + "]".repeat(100_000);
    await expectProblem(post("/v1/jobs", nested), 400, /limit of 32 levels/);
    await expectProblem(post("/v1/artifacts", `{"kind": ${nested}}`), 400, /./);
    await expectProblem(post("/v1/stacks", " ".repeat(2 ** 20 + 1)), 413, /1024 KiB/);
    await expectProblem(post("/v1/artifacts", " ".repeat(5 * 2 ** 20 + 1)), 413, /5120 KiB/);
  });

  test("answers a client that reads nothing until it has sent a refused body", async () => {
    const socket = connect(Number(new URL(url).port), "127.0.0.1");
    const body = Buffer.alloc(2 ** 25, " ");
    const head = [
      "POST /v1/stacks HTTP/1.1",
      "host: gateway",
      `authorization: ${headers.authorization}`,
      "content-type: application/json",
      `content-length: ${body.length}`,
    ];
    socket.write(`${head.join("\r\n")}\r\n\r\n`);
    await promisify(socket.write.bind(socket))(body);
    const [answer] = await once(socket, "data");
    socket.destroy();
    expect(String(answer)).toMatch(/^HTTP\/1.1 413/);
  });

  test("refuses a stream too many, until one is closed", async () => {
    const job = await submit(endlessRecipe("gpt2"), client);
    const follow = () => send(`/v1/jobs/${job.id}/events`);
    const open = [await follow(), await follow()];
    await expectProblem(follow(), 429, /2 streams/);
    await open[0].body.cancel();
    await eventually(async () => (await follow()).ok);
    await client.cancel(job.id);
  });
});
