/** One `up`, taken through its life. The tests follow each other. */
import { existsSync, readdirSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { descendantsOf, signal } from "../../scripts/cluster/processes";
import { Client } from "../../services/api/client";
import { eventually, runCli, startCli, startUp, survivorsOf } from "../support/cli";
import { newFolder } from "../support/fixtures";
import { finished, submit, untilTraining } from "../support/platform";
import { tinyRecipe } from "../support/recipes";

const home = newFolder();
const training = tinyRecipe("olmoe", [{ method: "lr-qat", steps: 40, ranges: "minmax" }]);
const SERVICES = {
  postgres: /^\S+\/bin\/postgres -D/,
  valkey: /^\S*(valkey|redis)-server/,
  gateway: /espalier gateway/,
  worker: /espalier worker/,
  sidecar: /espalier_sidecar/,
};

let up, client, joined;
const processOf = (name) =>
  descendantsOf(up.child.pid).find(({ command }) => SERVICES[name].test(command));

async function start() {
  up = await startUp(home);
  client = new Client(up.url, up.token);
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
    stderr: expect.stringMatching(/Another embedded platform is using/),
  });
});

test("suspended, it keeps its home", async () => {
  const scratch = readdirSync(join(home, "scratch"));
  process.kill(-up.child.pid, "SIGSTOP");
  try {
    const waiting = startCli(["jobs"], { ESPALIER_HOME: home });
    await eventually(() => waiting.output.stderr.includes("Waiting for another command"));
    expect(readdirSync(join(home, "scratch"))).toEqual(scratch);
    process.kill(-up.child.pid, "SIGCONT");
    expect(await waiting.finished).toMatchObject({ code: 0, stdout: "No jobs yet.\n" });
  } finally {
    process.kill(-up.child.pid, "SIGCONT");
  }
});

test("another home can neither take its port, nor send it a key", async () => {
  const [other, { port }] = [{ ESPALIER_HOME: newFolder() }, new URL(up.url)];
  expect(await runCli(["up", "--port", port], other)).toMatchObject({
    code: 2,
    stderr: `espalier: Port ${port} is in use. Choose another with --port.\n`,
  });
  expect(await runCli(["jobs"], { ...other, ESPALIER_URL: up.url })).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/Set ESPALIER_TOKEN/),
  });
  expect((await runCli(["jobs"], { ESPALIER_HOME: home, ESPALIER_URL: up.url })).code).toBe(0);
});

test("its children are started again if they are killed, and the job finishes", async () => {
  const job = await submit(training, client);
  await untilTraining(job, client);
  const killed = Object.keys(SERVICES).map((name) => [name, processOf(name).pid]);
  const [, socket] = /--socket (\S+)/.exec(processOf("sidecar").command);
  const scratch = readdirSync(join(home, "scratch"));
  for (const [, pid] of killed) signal(pid, "SIGKILL");
  expect(await finished(job, client)).toMatchObject({ status: "succeeded" });
  for (const [name, pid] of killed) expect(processOf(name).pid).not.toBe(pid);
  // Of the earlier folders, only that of `up` itself is left.
  expect(readdirSync(join(home, "scratch")).filter((one) => scratch.includes(one))).toHaveLength(1);
  expect(existsSync(dirname(socket))).toBe(false);
});

test("killed outright, it leaves nothing running, and the next one finishes its job", async () => {
  const job = await submit({ ...training, seed: 1 }, client);
  await untilTraining(job, client);
  const children = descendantsOf(up.child.pid);
  up.child.kill("SIGKILL");
  await eventually(() => survivorsOf(children).length === 0, 40_000);
  await start();
  expect(await finished(job, client)).toMatchObject({ status: "succeeded" });
});

test("a worker that is given no servers joins it", async () => {
  joined = startCli(["worker"], { ESPALIER_HOME: home });
  await eventually(async () => {
    if (joined.child.exitCode !== null) throw new Error(joined.output.stderr);
    return (await client.workers()).some(({ pid }) => pid === joined.child.pid);
  });
});

test("Ctrl-C ends it cleanly, and the worker that joined it", async () => {
  const children = descendantsOf(up.child.pid);
  process.kill(-up.child.pid, "SIGINT");
  expect((await up.finished).code).toBe(0);
  expect(survivorsOf(children)).toEqual([]);
  expect((await joined.finished).code).toBe(0);
  expect(readdirSync(join(home, "scratch"))).toEqual([]);
});
