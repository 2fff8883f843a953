/** The queue on a real Valkey, which is clustered, full, or left with dead workers' queues. */
import { Redis } from "ioredis";
import { appendFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { freePort } from "../../services/cli/embedded/ports";
import { Service } from "../../services/cli/embedded/service";
import { embeddedValkey } from "../../services/cli/embedded/valkey";
import { whyStalled } from "../../services/gateway/readiness";
import { queueName, WorkQueues } from "../../services/platform/queue";
import { requireSingleServer } from "../../services/platform/redis";
import { WorkerRegistry } from "../../services/platform/worker-registry";
import { eventually } from "../support/cli";
import { newFolder } from "../support/fixtures";

const profileOf = (threads) => ({ device: "cpu", threads, kernels: "portable", memoryBytes: 1 });
const services = [];
let url, redis, workers, queues, log;

async function startValkey(moreSettings = "") {
  const home = newFolder();
  const server = await embeddedValkey(home);
  appendFileSync(join(home, "valkey/valkey.conf"), moreSettings);
  const supervision = { logFile: join(home, "log"), detached: false, onRestart() {} };
  services.push(new Service(server.spec, supervision));
  await services.at(-1).ready(new AbortController().signal);
  return server.url;
}

beforeAll(async () => {
  url = await startValkey();
  redis = new Redis(url, { maxRetriesPerRequest: null });
});
beforeEach(async () => {
  await redis.flushall();
  log = { warn: jest.fn() };
  workers = new WorkerRegistry(redis);
  queues = new WorkQueues(redis, workers, log);
});
afterAll(async () => {
  redis.disconnect();
  for (const service of services) await service.stop();
});

test("a cluster and a wrong password are refused, and a server that is away is not", async () => {
  const clustered = await startValkey(`cluster-enabled yes\ncluster-port ${await freePort()}\n`);
  await expect(requireSingleServer(clustered)).rejects.toThrow(/Cluster.*cluster mode off/);
  await expect(requireSingleServer(url.replace("//:", "//:x"))).rejects.toThrow(/WRONGPASS/);
  await requireSingleServer(url);
  await services.at(-1).stop();
  await requireSingleServer(clustered);
});

test("a queue goes once two sweeps have found no worker for it", async () => {
  const [live, dead] = [profileOf(1), profileOf(2)];
  const hasKeys = async (profile) => (await redis.keys(`*:${queueName(profile)}:*`)).length > 0;
  await workers.announce({ ...live, id: "live" });
  for (const profile of [live, dead]) await queues.fill(profile, 2);
  await queues.sweep();
  expect([await hasKeys(live), await hasKeys(dead)]).toEqual([true, true]);
  await queues.sweep();
  expect([await hasKeys(live), await hasKeys(dead)]).toEqual([true, false]);
});

test("while Redis takes no writes, a worker backs off, the cause is named, and work then goes on", async () => {
  const profile = profileOf(1);
  await queues.fill(profile, 1);
  // This refuses writes as a failed save does, on a full disk.
  await redis.config("SET", "min-replicas-to-write", "1");
  await redis.config("RESETSTAT");
  const step = jest.fn(async () => {});
  const consumer = queues.consume(profile, { step }, 10_000);
  try {
    await eventually(() => log.warn.mock.calls.length > 0, 10_000);
    await sleep(500);
    const [, refusals] = /total_error_replies:(\d+)/.exec(await redis.info("stats"));
    expect(Number(refusals)).toBeLessThan(20);
    expect(log.warn).toHaveBeenCalledTimes(1);
    const platform = { settings: { S3_BUCKET: "elsewhere" }, workers };
    expect(await whyStalled(platform)).toMatch(/Redis takes no writes.*NOREPLICAS/);

    await redis.config("SET", "min-replicas-to-write", "0");
    await eventually(() => step.mock.calls.length > 0, 30_000);
    expect(await whyStalled(platform)).toBeUndefined();
  } finally {
    await consumer.close();
  }
});
