/** Runs small jobs on a cluster of its own while its processes are killed at random. */
import { mkdtemp, rm } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { LocalCluster } from "../scripts/cluster/local-cluster";
import { signal as send } from "../scripts/cluster/processes";
import { Client } from "../services/api/client";
import type { JobEvent } from "../services/api/schemas";
import { download } from "../services/cli/download";
import { unlessAborted } from "../services/cli/interruption";
import { table } from "../services/cli/output";
import { uploadSources } from "../services/cli/recipe-file";
import { WEIGHTS_FILE } from "../services/compression/checkpoint/model-files";
import { Random } from "../services/compression/random";
import type { Recipe } from "../services/compression/recipe/schema";
import { say } from "../services/platform/say";
import { count, exitAfter } from "./arguments";
import { withCluster } from "./own-cluster";
import { commandWithInputs, type Inputs, withSmallJob } from "./small-job";

interface Settings extends Inputs {
  jobs: number;
  killSeconds: number;
  minutes?: number;
  seed: number;
}

const WORKERS = ["worker-1", "worker-2"];
const VICTIMS = ["worker", "sidecar", "gateway", "valkey", "postgres", "s3"];
/** Each project runs the same seeds. It has a cache of its own, so no stage is skipped. */
const SEEDS = 10;
const PROJECTS_AT_ONCE = 2;

const FAULTS = {
  lost: "Lost: acknowledged, and did not succeed",
  duplicated: "Duplicated: a second job, or a step recorded twice",
  changed: "With weights unlike an unbroken run's",
};

interface Outcome {
  isLost: boolean;
  isRepeated: boolean;
  isResumed: boolean;
  weights?: string;
}

async function runOne(cluster: LocalCluster, client: Client, recipe: Recipe): Promise<Outcome> {
  const { id } = await client.submit(recipe);
  const events: JobEvent[] = [];
  for await (const event of client.events(id)) events.push(event);
  const ended = events.flatMap((one) =>
    one.type === "step" && one.state === "finished" ? one.step : [],
  );
  const isResumed = events.some((one) => one.type === "log" && one.message.startsWith("Going on"));
  const outcome = { isResumed, isRepeated: new Set(ended).size < ended.length };

  const { checkpoint, error } = await client.job(id);
  if (!checkpoint) {
    say(`Job ${id} failed: ${error?.message}`);
    return { ...outcome, isLost: true };
  }
  const folder = await mkdtemp(join(cluster.folder, "pulled-"));
  const { files } = await download(client, checkpoint, folder);
  await rm(folder, { recursive: true });
  return {
    ...outcome,
    isLost: false,
    weights: files.find(({ path }) => path === WEIGHTS_FILE)?.sha256,
  };
}

/** The outcomes are by seed. */
async function runProject(
  cluster: LocalCluster,
  client: Client,
  recipe: Recipe,
  jobs: number,
): Promise<Outcome[]> {
  const uploaded = await uploadSources(client, recipe);
  const seeds = Array.from({ length: jobs }, (_, seed) => seed);
  return Promise.all(seeds.map((seed) => runOne(cluster, client, { ...uploaded, seed })));
}

async function killAtRandom(
  cluster: LocalCluster,
  settings: Settings,
  until: AbortSignal,
): Promise<string[]> {
  const random = new Random(settings.seed, "kills");
  const kills: string[] = [];
  for (;;) {
    const pauseMs = random.integer(0, 2000 * settings.killSeconds);
    if (await sleep(pauseMs, false, { signal: until }).catch(() => true)) return kills;
    const [victim, worker] = [random.pick(VICTIMS), random.pick(WORKERS)];
    const name = victim === "worker" ? worker : victim;
    const pid = victim === "sidecar" ? cluster.sidecarOf(worker) : cluster.pidOf(name);
    if (pid === undefined) continue;
    if (victim === "sidecar") send(pid, "SIGKILL");
    else cluster.kill(name);
    kills.push(victim);
  }
}

async function soak(
  cluster: LocalCluster,
  recipe: Recipe,
  settings: Settings,
  interrupted: AbortSignal,
): Promise<void> {
  await Promise.all(WORKERS.map((name) => cluster.addWorker(name)));
  const unbroken = await runProject(cluster, cluster.client, recipe, SEEDS);
  const projects: { client: Client; jobs: number }[] = [];
  for (let left = settings.jobs; left > 0; left -= SEEDS) {
    const { secret } = await cluster.client.createKey({ role: "submit", project: `soak-${left}` });
    const client = new Client(cluster.url, secret);
    // A client waits for a gateway only if it has once had an answer.
    await client.jobs();
    projects.push({ client, jobs: Math.min(SEEDS, left) });
  }

  const tally = { lost: settings.jobs, duplicated: 0, changed: 0, resumed: 0 };
  const waiting = projects.values();
  async function runWaiting(): Promise<void> {
    for (const { client, jobs } of waiting) {
      for (const [seed, outcome] of (await runProject(cluster, client, recipe, jobs)).entries()) {
        tally.lost -= Number(!outcome.isLost);
        tally.duplicated += Number(outcome.isRepeated);
        tally.changed += Number(!outcome.isLost && outcome.weights !== unbroken[seed].weights);
        tally.resumed += Number(outcome.isResumed);
      }
      tally.duplicated += (await client.jobs({ limit: 200 })).items.length - jobs;
      say(`${settings.jobs - tally.lost} of ${settings.jobs} jobs have succeeded.`);
    }
  }

  const [started, done] = [performance.now(), new AbortController()];
  const killing = killAtRandom(cluster, settings, done.signal);
  const deadline = AbortSignal.timeout(60_000 * (settings.minutes ?? settings.jobs + SEEDS));
  const running = Promise.all(Array.from({ length: PROJECTS_AT_ONCE }, runWaiting));
  await unlessAborted(unlessAborted(running, deadline), interrupted)
    .catch((error: Error) => say(`Stopped early: ${error.message}`))
    .finally(() => done.abort());
  const kills = await killing;

  const faults = Object.keys(FAULTS) as (keyof typeof FAULTS)[];
  const rows = [
    ["Jobs", settings.jobs],
    ["Seconds", Math.round((performance.now() - started) / 1000)],
    ...VICTIMS.map((victim) => [
      `Kills of ${victim}`,
      kills.filter((one) => one === victim).length,
    ]),
    ["Jobs that went on from a saved state", tally.resumed],
    ...faults.map((fault) => [FAULTS[fault], tally[fault]]),
  ];
  console.log(table(rows.map((row) => row.map(String))));
  if (faults.some((fault) => tally[fault] !== 0)) throw new Error("The soak found faults.");
}

const program = commandWithInputs("npm run bench:soak --")
  .option("--jobs <n>", "number of jobs", count, 200)
  .option("--kill-seconds <n>", "the mean time between kills", count, 6)
  .option(
    "--minutes <n>",
    "minutes after which unfinished jobs count as lost (default: one a job)",
    count,
  )
  .option("--seed <n>", "random seed of the kills", count, 1)
  .parse();

const settings = program.opts<Settings>();
const quickRecovery = { ESPALIER_LEASE_SECONDS: "3", ESPALIER_SAVE_SECONDS: "0" };
exitAfter(
  program,
  withSmallJob(settings, (recipe, signal) =>
    withCluster(quickRecovery, (cluster) => soak(cluster, recipe, settings, signal)),
  ),
);
