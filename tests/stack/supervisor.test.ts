/** One `up`, taken through its life. The tests follow each other. */
import { statSync } from "node:fs";
import { Client } from "../../services/api/client";
import { descendantsOf, eventually, runCli, startUp, survivorsOf } from "../support/cli";
import { newFolder } from "../support/fixtures";
import { finished, runJob, submit, tinyRecipe, weightsHash } from "../support/stack";

const home = newFolder();
const training = (seed) =>
  tinyRecipe("olmoe", [{ method: "lr-qat", steps: 40, ranges: "minmax" }], { seed });
const SERVICES = {
  postgres: /^\S+\/bin\/postgres -D/,
  valkey: /^\S*(valkey|redis)-server/,
  gateway: /espalier gateway/,
  worker: /espalier worker/,
  sidecar: /espalier_sidecar/,
};

let up, client;
const processOf = (name) =>
  descendantsOf(up.child.pid).find(({ command }) => SERVICES[name].test(command));

async function start() {
  up = await startUp(home);
  client = new Client(up.url, up.token);
}

async function untilTraining({ id }) {
  for await (const event of client.events(id)) if (event.figures?.step) return;
}

beforeAll(start);
afterAll(async () => {
  up.child.kill("SIGTERM");
  await up.finished;
});

test("its children are in its process group, Postgres is not root, and the home stays private", () => {
  for (const name of Object.keys(SERVICES)) expect(processOf(name).group).toBe(up.child.pid);
  expect(processOf("postgres").uid).not.toBe(0);
  expect(statSync(home).mode & 0o077).toBe(0);
});

test("other commands find it by its home, and a second one there is refused", async () => {
  expect(await runCli(["jobs"], { ESPALIER_HOME: home })).toMatchObject({
    code: 0,
    stdout: "No jobs yet.\n",
  });
  const second = await runCli(["up", "--port", "0"], { ESPALIER_HOME: home });
  expect(second).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/Another stack is using/),
  });
});

test.each(Object.keys(SERVICES))(
  "%s is started again if it is killed, and the job finishes",
  async (name) => {
    const job = await submit(training(Object.keys(SERVICES).indexOf(name)), client);
    await untilTraining(job);
    const { pid } = processOf(name);
    process.kill(pid, "SIGKILL");
    expect(await finished(job, client)).toMatchObject({ status: "succeeded" });
    expect(processOf(name).pid).not.toBe(pid);
  },
);

test("killed outright, it leaves nothing running, and the next one finishes its job unchanged", async () => {
  const job = await submit(training(99), client);
  await untilTraining(job);
  const children = descendantsOf(up.child.pid);
  up.child.kill("SIGKILL");
  await eventually(() => survivorsOf(children).length === 0, 20_000);

  await start();
  const resumed = await finished(job, client);
  expect(await weightsHash(resumed, client)).toBe(await weightsHash(await runJob(training(99))));
});

test("Ctrl-C ends it cleanly", async () => {
  const children = descendantsOf(up.child.pid);
  process.kill(-up.child.pid, "SIGINT");
  expect((await up.finished).code).toBe(0);
  expect(survivorsOf(children)).toEqual([]);
});
