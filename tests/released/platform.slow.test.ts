/** A released database and store, restored under today's platform. */
import { readFileSync } from "node:fs";
import { join } from "node:path";
import pg from "pg";
import { Client } from "../../services/api/client";
import { embeddedPostgres } from "../../services/cli/embedded/postgres";
import { Service } from "../../services/cli/embedded/service";
import { startUp } from "../support/cli";
import { newFolder } from "../support/fixtures";
import { resumptionsOf } from "../support/long-job";
import { setUpFirst } from "../support/need";
import { finished, pulled } from "../support/platform";
import { near, released } from "./release";
import { completionOf, isOver, STACK_PROMPTS, viewsOf } from "./requests";

const views = released.json("recorded/platform/views.json");
const { stack, keys, resumed, completions, selected } = released.json(
  "recorded/platform/outcomes.json",
);
const jobNamed = (name) => views.jobs.find((job) => job.name === name);

async function restoreDatabase(home) {
  const { spec, url, cleanUp } = await embeddedPostgres(home);
  const logFile = join(newFolder(), "postgres.log");
  const postgres = new Service(spec, { logFile, detached: false, onRestart() {} });
  const connection = new pg.Client({ connectionString: url });
  try {
    await postgres.ready(new AbortController().signal);
    await connection.connect();
    await connection.query(released.files("database")["dump.sql"].toString());
  } finally {
    await connection.end();
    await postgres.stop();
    await cleanUp();
  }
}

let up;
let client;
setUpFirst(async () => {
  const home = newFolder();
  released.copy("store", join(home, "store"));
  await restoreDatabase(home);
  up = await startUp(home, { OMP_NUM_THREADS: "1" });
  client = new Client(up.url, up.token);
});

test("the API shows the same jobs, reports, events, artifacts, stack and keys", async () => {
  const shown = await viewsOf(client, views);
  const stable = (job) => {
    const { id, name, priority, recipe, request, createdAt } = job;
    return isOver(job) ? job : { id, name, priority, recipe, request, createdAt };
  };
  // The restored platform has made one more key, for the link to its dashboard.
  shown.keys.shift();
  // A later release may add fields.
  expect(shown).toMatchObject({ ...views, jobs: views.jobs.map(stable) });
});

test("a result that had missed its floor is marked, and no other artifact is", async () => {
  const { checkpoint, error } = jobNamed("below the floor");
  const { items } = await client.artifacts({ limit: 200 });
  expect(items.filter(({ failure }) => failure)).toMatchObject([
    { id: checkpoint, failure: { message: error.message, isAccepted: false } },
  ]);
});

test("keys keep their roles and their projects, and a revoked one stays revoked", async () => {
  const [reader, outsider, revoked] = [keys.reader, keys.outsider, keys.revoked].map(
    ({ secret }) => new Client(up.url, secret),
  );
  expect(await reader.identity()).toMatchObject({ project: "default", role: "read" });
  expect(await outsider.identity()).toMatchObject({ project: "vision", role: "submit" });
  expect((await outsider.jobs()).items).toEqual([]);
  await expect(revoked.identity()).rejects.toMatchObject({ problem: { status: 401 } });
});

describe("an interrupted job finishes with the recorded figures", () => {
  async function resume(name, drawsOtherBatches = false) {
    const job = await finished(resumed[name], client);
    expect(job.error).toBeNull();
    const { bytes, parameters, perplexity, kl, esap } = resumed[name].result;
    const { result } = job.report;
    expect(result).toMatchObject(near({ bytes, parameters, kl, esap }, 2));
    expect(Math.abs(result.perplexity / perplexity - 1)).toBeLessThan(
      drawsOtherBatches ? 0.02 : 0.006,
    );
    return job.report.stages[0].details;
  }

  test("in training", async () => {
    // The steps after the saved ones draw other batches, since some samples are now held out.
    const { losses } = await resume("training", true);
    const [recorded, saved] = [resumed.training.details.losses, 82];
    expect(losses).toHaveLength(recorded.length);
    expect(losses.slice(0, saved)).toEqual(recorded.slice(0, saved));
  });

  test("between two blocks", async () => {
    const { blocks } = await resume("blocks");
    expect(blocks[0]).toEqual(resumed.blocks.details.blocks[0]);
  });

  test("between two steps", async () => {
    expect(await resume("search")).toEqual(resumed.search.details);
  });
});

test.each(["training", "blocks"])("the job %s goes on from its saved state", async (name) => {
  expect(resumptionsOf(await finished(resumed[name], client))).toBe(1);
});

test("the stack serves each member, and selects one by the prompt", async () => {
  for (const [member, completion] of Object.entries(completions)) {
    expect(await completionOf(client, `${stack}:${member}`)).toEqual(near(completion));
  }
  for (const [at, prompt] of STACK_PROMPTS.entries()) {
    expect((await completionOf(client, `${stack}:auto`, { prompt })).model).toBe(selected[at]);
  }
});

test("the stack can be pulled, and can lose a member", async () => {
  const folder = await pulled(stack, client);
  const isChanged = ([path, bytes]) => !readFileSync(join(folder, path)).equals(bytes);
  expect(Object.entries(released.files("stack")).filter(isChanged)).toEqual([]);
  const { id } = await client.createStack({ base: stack, members: { adapter: null } });
  expect((await client.stack(id)).members).toEqual([views.stack.members[1]]);
});

test("a finished job runs again to the same size, and with its settings to about the same loss", async () => {
  const earlier = jobNamed("pruned");
  const { bytes, ownBytes, parameters, residentBytes, kl } = earlier.report.result;
  // A retry takes today's defaults. The recipe has those of its day.
  const retried = await finished(await client.retry(earlier.id), client);
  expect(retried.report.result).toMatchObject({ bytes, ownBytes, parameters, residentBytes });
  const { report } = await finished(await client.submit(earlier.recipe), client);
  // Its samples are now drawn by the seed, and were the text's first.
  expect(Math.abs(report.result.kl / kl - 1)).toBeLessThan(0.1);
});

test("a job that was recorded at migration 0001 runs again, and can be deleted", async () => {
  const earlier = jobNamed("earlier");
  const { report } = await finished(await client.retry(earlier.id), client);
  expect(report.result.kl).toEqual(near(earlier.report.result.kl, 2.5));
  await client.deleteJob(earlier.id);
  expect(await client.findJob(earlier.id)).toBeUndefined();
});

test("the platform stops cleanly", async () => {
  up.child.kill("SIGTERM");
  expect((await up.finished).code).toBe(0);
});
