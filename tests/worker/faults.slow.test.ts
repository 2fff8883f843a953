/** Two one-thread workers that share nothing but Postgres, Redis and S3. The tests follow each other. */
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { LocalCluster } from "../../scripts/cluster/local-cluster";
import { signal } from "../../scripts/cluster/processes";
import { JobHistory } from "../../services/api";
import { upload } from "../../services/cli/upload";
import { sum } from "../../services/compression/numbers";
import { metricOf, newProject, ownerOf } from "../support/cluster";
import { fileWith, newFolder } from "../support/fixtures";
import {
  longRecipe,
  resumptionsOf,
  timesTrained,
  TRAINING_STEPS,
  untilIn,
} from "../support/long-job";
import { copyOfModel } from "../support/models";
import { finished, pulled, runJob, submit, weightsHash } from "../support/platform";
import { tinyRecipe } from "../support/recipes";

const WORKERS = ["worker-1", "worker-2"];
const HUB_TOKEN = "a-token-for-the-hub";
/** Long enough for a peer that has yet to load its first model. */
const longSearch = { ...longRecipe(), stages: [{ ...longRecipe().stages[0], generations: 50 }] };
let cluster, unbroken, searchedAlone;
const secrets = [HUB_TOKEN];

async function outcomeOf(job, client) {
  const { allocation, fitness } = job.report.stages[0].details;
  const { losses } = job.report.stages[1].details;
  return { weights: await weightsHash(job, client), allocation, fitness, losses };
}

async function startJob() {
  for (const name of WORKERS) await cluster.untilReady(name);
  const client = await newProject(cluster.client);
  secrets.push(client.secret);
  return { client, job: await submit(longRecipe(), client) };
}

async function expectUnbroken(job, client) {
  const ended = await finished(job, client);
  expect(ended.error).toBeNull();
  expect(await outcomeOf(ended, client)).toEqual(unbroken);
  const history = new JobHistory(ended);
  for (const event of ended.events) history.add(event);
  const [[fitness], [loss]] = [1, 2].map((step) => history.steps[step].charts);
  expect(fitness.points.map(([generation]) => generation)).toEqual([...Array(15).keys()]);
  expect(loss.points.map(([step]) => step - 1)).toEqual([...Array(TRAINING_STEPS).keys()]);
  const progress = ended.events.map((event) => event.progress);
  expect(progress).toEqual(progress.toSorted((a, b) => a - b));
  expect(ended.events.filter(({ status }) => status === "succeeded")).toHaveLength(1);
  return ended;
}

beforeAll(async () => {
  cluster = await LocalCluster.start(newFolder(), {
    ESPALIER_LEASE_SECONDS: "2",
    ESPALIER_SAVE_SECONDS: "0",
    HF_TOKEN: HUB_TOKEN,
  });
  await cluster.addWorker(WORKERS[0]);
  const { client } = cluster;
  unbroken = await outcomeOf(await runJob(longRecipe(), client), client);
  searchedAlone = await runJob(longSearch, client);
  await cluster.addWorker(WORKERS[1]);
});
// A test that fails while a worker is paused must not fail the next ones.
afterEach(() => WORKERS.forEach((name) => signal(cluster.pidOf(name), "SIGCONT")));
afterAll(() => cluster.stop());

test("a second worker scores shares of a search, and nothing of the result changes", async () => {
  const client = await newProject(cluster.client);
  const { checkpoint, report } = await runJob(longSearch, client);
  const { allocation, fitness, scorings } = searchedAlone.report.stages[0].details;
  expect(report.stages[0].details).toMatchObject({ allocation, fitness, scorings });
  const shares = await Promise.all(
    WORKERS.map((name) => metricOf(cluster, name, "espalier_shares")),
  );
  expect(Math.max(...shares)).toBeGreaterThan(3);

  const { files } = await client.artifact(checkpoint);
  expect(files[0].url).toMatch(new RegExp(`^${cluster.env.S3_ENDPOINT}/.*X-Amz-Signature=`));
  expect(readFileSync(`${await pulled(checkpoint, client)}/README.md`, "utf8")).toMatch(/evo-esap/);
});

test.each([
  { method: "expert-skipping", policy: "schedule", meanK: 4, search: "evolution" },
  {
    method: "iterative-puzzle",
    score: "cosine",
    rounds: 2,
    steps: 3,
    levels: 16,
    scoreSamples: 16,
  },
  { method: "auto", minutes: 0.4 },
])("a second worker does shares of $method", async (stage) => {
  const sharesDone = async () =>
    sum(await Promise.all(WORKERS.map((name) => metricOf(cluster, name, "espalier_shares"))));
  const model = stage.method === "iterative-puzzle" ? "llama-8-layers" : "olmoe";
  const [before, client] = [await sharesDone(), await newProject(cluster.client)];
  const recipe = tinyRecipe(model, [stage], { prompts: [] });
  if (stage.method === "expert-skipping") {
    // With two experts for a token, there are too few schedules to share.
    recipe.model = copyOfModel(model, { num_experts_per_tok: 7 });
    recipe.data.search = { ...recipe.data.calibration, samples: 1024 };
  }
  await runJob(recipe, client);
  expect(await sharesDone()).toBeGreaterThan(before);
});

/** The job is held still while the server comes back, so that it is there for the next phase. */
async function killServer(name) {
  const sidecars = WORKERS.map((worker) => cluster.sidecarOf(worker));
  cluster.kill(name);
  await sleep(200);
  for (const pid of sidecars) signal(pid, "SIGSTOP");
  await cluster.untilReady(name);
  for (const pid of sidecars) signal(pid, "SIGCONT");
}

const VICTIMS = {
  worker: (owner) => cluster.kill(owner),
  sidecar: (owner) => signal(cluster.sidecarOf(owner), "SIGKILL"),
  gateway: () => killServer("gateway"),
  "Redis, which comes back empty": () => killServer("valkey"),
  Postgres: () => killServer("postgres"),
  "the S3 server": () => killServer("s3"),
};

test.each(Object.keys(VICTIMS))(
  "killed in calibration, search, training and upload, and the weights are the same: %s",
  async (victim) => {
    const { client, job } = await startJob();
    const needsOwner = victim === "worker" || victim === "sidecar";
    const kill = async () => VICTIMS[victim](needsOwner && (await ownerOf(cluster, job, client)));
    for (const phase of ["calibration", "search", "training"]) {
      await untilIn(phase, job, client);
      await kill();
    }

    await untilIn("upload", job, client);
    // An upload takes moments, unless the store stands still.
    const s3 = cluster.pidOf("s3");
    signal(s3, "SIGSTOP");
    await sleep(500);
    await kill();
    signal(s3, "SIGCONT");

    const ended = await expectUnbroken(job, client);
    expect(timesTrained(ended, 1)).toBe(1);
    if (needsOwner) expect(resumptionsOf(ended)).toBeGreaterThanOrEqual(2);
  },
);

test.each(["gateway", "s3", "postgres"])("a user's upload outlives %s", async (victim) => {
  const path = fileWith("text.txt", randomBytes(2 ** 20).toString("hex"));
  const s3 = cluster.pidOf("s3");
  signal(s3, "SIGSTOP");
  const sent = upload(cluster.client, path, "dataset");
  await sleep(300);
  cluster.kill(victim);
  signal(s3, "SIGCONT");
  const folder = await pulled((await sent).id, cluster.client);
  expect(readFileSync(`${folder}/text.txt`).equals(readFileSync(path))).toBe(true);
});

test("a worker that was only paused writes nothing over its successor", async () => {
  const { client, job } = await startJob();
  await untilIn("training", job, client);
  const paused = await ownerOf(cluster, job, client);
  const steps = await metricOf(cluster, paused, "espalier_stage_seconds_count", "lr-qat");
  signal(cluster.pidOf(paused), "SIGSTOP");
  for await (const { message } of client.events(job.id)) if (message?.startsWith("Going on")) break;
  signal(cluster.pidOf(paused), "SIGCONT");

  const { events } = await expectUnbroken(job, client);
  const afterTakeover = events.slice(events.findLastIndex(({ message }) => message));
  const reported = afterTakeover.flatMap(({ figures }) => figures?.step ?? []);
  expect(reported).toEqual(reported.map((_, index) => reported[0] + index));
  await cluster.untilReady(paused);
  expect(await metricOf(cluster, paused, "espalier_stage_seconds_count", "lr-qat")).toBe(steps);
});

test("SIGTERM saves the state and hands the job over, so that no step is trained twice", async () => {
  const { client, job } = await startJob();
  await untilIn("training", job, client);
  signal(cluster.pidOf(await ownerOf(cluster, job, client)), "SIGTERM");
  const ended = await expectUnbroken(job, client);
  expect(resumptionsOf(ended)).toBe(1);
  expect(ended.events.filter(({ figures }) => figures?.step)).toHaveLength(TRAINING_STEPS);
});

test("through all that, the logs are JSON, name their jobs, and hold no secret", async () => {
  const { DATABASE_URL, REDIS_URL, S3_SECRET_KEY } = cluster.env;
  const passwords = [DATABASE_URL, REDIS_URL].map((url) => new URL(url).password);
  const logs = ["gateway", ...WORKERS].map((name) => readFileSync(cluster.logFile(name), "utf8"));
  for (const secret of [...secrets, ...passwords, S3_SECRET_KEY, cluster.token]) {
    expect(logs.join()).not.toContain(secret);
  }
  const lines = logs.flatMap((log) => log.trim().split("\n"));
  expect(lines.filter((line) => !line.startsWith("{"))).toEqual([]);
  const aboutJobs = lines
    .map((line) => JSON.parse(line))
    .filter(({ msg }) => /^A (step|job)/.test(msg));
  expect(aboutJobs.length).toBeGreaterThan(50);
  for (const line of aboutJobs) expect(line.job).toMatch(/^[0-9a-f]{16}$/);
});
