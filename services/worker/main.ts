import { randomUUID } from "node:crypto";
import type { AddressInfo } from "node:net";
import { hostname } from "node:os";
import pTimeout from "p-timeout";
import type { ServingReply, ServingRequest } from "../compression/serving/messages";
import { createLogger } from "../platform/logging";
import { openPlatform } from "../platform/platform";
import { repeat } from "../platform/repeat";
import { SettingError } from "../platform/settings";
import { deviceMemory } from "../platform/sizes";
import { HEARTBEAT_MS, type WorkerInfo } from "../platform/worker-registry";
import { SidecarLink } from "../sidecar/link";
import { WorkerMetrics } from "./metrics";
import { Serving } from "./serving";
import { Tickets } from "./tickets";
import { WorkerContext } from "./worker-context";

/** Redis may be gone already when an embedded platform is interrupted, and its commands would wait for ever. */
const GOODBYE_MS = 2000;
/** After the time for saving, a worker has this long to release its job. */
const RELEASE_MS = 5000;
const REQUEUE_MS = 1000;
const REQUEUED_JOBS = 100;

export interface WorkerOptions {
  host?: string;
  /** Where to serve metrics, if at all. 0 takes any free port. */
  metricsPort?: number;
}

/** Postgres is the record. A due job goes on the queue even if Redis or its worker has lost it. */
async function requeue({ platform: { queues, leases }, self }: WorkerContext): Promise<void> {
  if (!(await queues.takeTurn(self, REQUEUE_MS / 2))) return;
  await queues.fill(self, await leases.countDue(self, REQUEUED_JOBS));
}

/** Starts a worker, and gives the function that stops it. */
export async function startWorker(options: WorkerOptions = {}): Promise<() => Promise<void>> {
  const platform = await openPlatform(createLogger("worker"));
  const { log, settings } = platform;
  const metrics = new WorkerMetrics();
  const { host = "127.0.0.1", metricsPort } = options;
  const server = metricsPort === undefined ? undefined : await metrics.serve(host, metricsPort);

  const link = await SidecarLink.create();
  link.onOutput = (output) => log.warn({ output }, "The sidecar wrote");
  const { sidecar, description } = await link.connect();
  if (settings.ESPALIER_REQUIRE_GPU && description.device === "cpu") {
    await link.close();
    throw new SettingError(
      ["ESPALIER_REQUIRE_GPU is set, and PyTorch can use no GPU.", ...description.warnings].join(
        " ",
      ),
    );
  }
  await sidecar.call("release", { scope: "", everything: true });
  const self: WorkerInfo = {
    id: randomUUID(),
    host: hostname(),
    pid: process.pid,
    device: description.device,
    ranks: description.ranks,
    threads: description.threads,
    kernels: description.kernels,
    memoryBytes:
      settings.ESPALIER_MEMORY ?? deviceMemory(description.memoryBytes, description.ranks),
    usedMemoryBytes: 0,
    metricsPort: server ? (server.address() as AddressInfo).port : null,
    job: null,
    isHelping: false,
  };

  link.onOutput = (output) => log.warn({ job: self.job, output }, "The sidecar wrote");

  const stopping = new AbortController();
  const worker = new WorkerContext(platform, link, metrics, self, stopping.signal);
  const serving = new Serving(worker);
  const tickets = new Tickets(worker, serving);
  const consumer = platform.queues.consume(self, tickets, 1000 * platform.leases.seconds);
  platform.calls.answer<ServingRequest, ServingReply>(self.id, (request, signal) =>
    serving.answer(request, signal),
  );
  const heartbeat = setInterval(() => worker.announce(), HEARTBEAT_MS);
  worker.announce();
  repeat(REQUEUE_MS, stopping.signal, () => requeue(worker));
  log.info(self, "The worker is ready");

  return async () => {
    clearInterval(heartbeat);
    stopping.abort();
    const goodbye = Promise.allSettled([consumer.close(), platform.workers.withdraw(self.id)]);
    const handedOver = Promise.allSettled([tickets.handOver(), serving.close()]);
    await pTimeout(handedOver, 1000 * settings.ESPALIER_STOP_SECONDS + RELEASE_MS, () => {});
    await link.close();
    await pTimeout(goodbye, GOODBYE_MS, () => {});
    server?.close();
    await platform.close();
  };
}
