import { randomUUID } from "node:crypto";
import { hostname } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { createLogger } from "../platform/logging";
import { openPlatform } from "../platform/platform";
import { HEARTBEAT_MS, type WorkerInfo } from "../platform/worker-registry";
import { SidecarLink } from "./sidecar-link";
import { StepRunner } from "./step-runner";

/** Redis may be gone already when a whole stack is interrupted, and its commands would wait for ever. */
const GOODBYE_MS = 2000;

/** Gives the function that stops it. */
export async function startWorker(): Promise<() => Promise<void>> {
  const platform = await openPlatform(createLogger("worker"));
  const link = await SidecarLink.create();
  const { device, threads, kernels } = (await link.connect()).description;
  const self: WorkerInfo = {
    id: randomUUID(),
    host: hostname(),
    pid: process.pid,
    device,
    threads,
    kernels,
    job: null,
  };

  function announce(): void {
    if (platform.isQueueReachable()) platform.workers.announce(self).catch(() => {});
  }
  const heartbeat = setInterval(announce, HEARTBEAT_MS);
  const stopping = new AbortController();
  const runner = new StepRunner(platform, link, stopping.signal);
  const consumer = platform.queue.consume(async (ticket, isLastAttempt) => {
    self.job = ticket.id;
    announce();
    try {
      await runner.run(ticket, isLastAttempt);
    } finally {
      self.job = null;
      if (!stopping.signal.aborted) announce();
    }
  });
  announce();
  platform.log.info(self, "The worker is ready");

  return async () => {
    clearInterval(heartbeat);
    const goodbye = Promise.allSettled([consumer.close(), platform.workers.withdraw(self.id)]);
    stopping.abort();
    await link.close();
    await Promise.race([goodbye, sleep(GOODBYE_MS)]);
    await platform.close();
  };
}
