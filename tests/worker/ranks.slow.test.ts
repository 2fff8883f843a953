/** A worker that runs two ranks. */
import { LocalCluster } from "../../scripts/cluster/local-cluster";
import { processes, signal } from "../../scripts/cluster/processes";
import { checkRecipe } from "../../services/compression/recipe/parse";
import { planRecipe } from "../../services/compression/recipe/plan-recipe";
import { localFolder } from "../../services/compression/sources/local";
import { summaryOf } from "../../services/compression/recipe/plan-summary";
import { eventually } from "../support/cli";
import { newProject } from "../support/cluster";
import { calibrationText, newFolder } from "../support/fixtures";
import { longRecipe, resumptionsOf, untilIn } from "../support/long-job";
import { finished, runJob, submit } from "../support/platform";
import { tinyRecipe } from "../support/recipes";

const TWO_RANKS = { ESPALIER_RANKS: "2", OMP_NUM_THREADS: "1" };
let cluster, client;

beforeAll(async () => {
  cluster = await LocalCluster.start(newFolder(), { ESPALIER_SAVE_SECONDS: "0" });
  await cluster.addWorker("group", TWO_RANKS);
});
beforeEach(async () => (client = await newProject(cluster.client)));
afterAll(() => cluster.stop());

test("a killed rank loses nothing", async () => {
  expect(await client.workers()).toMatchObject([{ ranks: 2, threads: 1 }]);
  const recipe = { ...longRecipe(), stages: longRecipe().stages.slice(1) };
  const unharmed = await runJob(recipe, await newProject(cluster.client));

  const job = await submit(recipe, client);
  await untilIn("training", job, client);
  const leader = cluster.sidecarOf("group");
  signal(processes().find(({ parent }) => parent === leader).pid, "SIGKILL");
  const resumed = await finished(job, client);
  expect(resumed.status).toBe("succeeded");
  expect(resumptionsOf(resumed)).toBe(1);
  expect(resumed.report.stages[0].details.losses).toEqual(unharmed.report.stages[0].details.losses);
  expect(resumed.report.result.kl).toBe(unharmed.report.result.kl);
});

test("a model that is too large for one rank's budget trains whole on two", async () => {
  const recipe = tinyRecipe("llama", [{ method: "finetune", loss: "ce", steps: 2, batch: 32 }]);
  recipe.data.calibration = { source: calibrationText(), samples: 32, length: 64 };
  const job = await submit(recipe, client);
  const expected = (await finished(job, client)).report.stages[0].details.losses;
  const ofGroup = (await client.plan(job.recipe)).leastMemoryBytes;
  expect(ofGroup).toBeLessThan(
    summaryOf(await planRecipe(await checkRecipe(recipe), localFolder)).leastMemoryBytes,
  );
  await cluster.remove("group");
  await eventually(async () => (await client.workers()).length === 0);

  const other = await newProject(cluster.client);
  await cluster.addWorker("small", { ESPALIER_MEMORY: String(ofGroup) });
  const waiting = await submit(recipe, other);
  await eventually(async () => (await other.job(waiting.id)).waiting.reason === "memory");
  await cluster.addWorker("small-group", { ...TWO_RANKS, ESPALIER_MEMORY: String(ofGroup) });
  const { events, report } = await finished(waiting, other);
  expect(events.map(({ message }) => message)).toContain(
    "To fit in memory, the ranks shard the frozen weights.",
  );
  report.stages[0].details.losses.forEach((loss, at) => expect(loss).toBeCloseTo(expected[at], 3));
});
