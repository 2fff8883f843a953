/** Runs one service in the foreground, for containers and for `up` to supervise. */
import { resolve } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { homeFolder } from "../../platform/home";
import { poll } from "../../platform/retry";
import { say } from "../../platform/say";
import { setting } from "../../platform/settings";
import { SidecarProcess } from "../../platform/sidecar-process";
import type { WorkerOptions } from "../../worker/main";
import { explainListening } from "../embedded/ports";
import { runningServers, useServers } from "../embedded/servers";
import { interruption, untilAborted } from "../interruption";

async function serve(
  start: () => Promise<() => Promise<void>>,
  ended?: Promise<unknown>,
): Promise<void> {
  const signal = interruption();
  // Unhandled, a limit on the size of files would end the process, and not just fail the write.
  process.on("SIGXFSZ", () => {});
  const stop = await start().catch((error: unknown) => {
    throw explainListening(error);
  });
  await Promise.race([untilAborted(signal), ...(ended ? [ended] : [])]);
  await stop();
}

export async function gateway({ host, port }: { host: string; port: number }): Promise<void> {
  const { startGateway } = await import("../../gateway/main");
  await serve(() => startGateway(host, port));
}

async function untilStopped(home: string, servers: NodeJS.ProcessEnv): Promise<void> {
  await poll(async () => !isDeepStrictEqual(await runningServers(home), servers));
  say("The embedded platform has stopped, so this worker stops too.");
}

/** A worker that is given no servers joins the home's embedded platform, and ends with it. */
export async function worker(options: WorkerOptions): Promise<void> {
  const home = homeFolder();
  const hasServers = setting("DATABASE_URL") && setting("REDIS_URL");
  const servers = hasServers ? undefined : await runningServers(home);
  if (servers) {
    say(`Joining the embedded platform in ${home}.`);
    useServers(servers);
  }
  const { startWorker } = await import("../../worker/main");
  await serve(() => startWorker(options), servers && untilStopped(home, servers));
}

export async function sidecar({ socket }: { socket: string }): Promise<void> {
  const signal = interruption();
  const child = await SidecarProcess.start(resolve(socket));
  say(`The sidecar listens on ${resolve(socket)}. Give that to a worker as ESPALIER_SIDECAR.`);
  await Promise.race([untilAborted(signal), child.exited]);
  if (!signal.aborted) throw new Error("The sidecar stopped.");
  await child.stop();
}
