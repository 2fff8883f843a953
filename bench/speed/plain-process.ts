import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { sidecarPython } from "../../services/platform/install/python";
import { PACKAGE_ROOT } from "../../services/platform/package-root";
import { ALLOCATOR_SETTINGS } from "../../services/platform/sidecar-process";
import { peakGigabytes } from "./figures";

/** A Python process that holds one baseline: a class in plain/, which uses nothing of Espalier's. */
export interface Plain {
  pid: number | undefined;
  /** The most memory that it has held on its device, in gigabytes. */
  peak(): Promise<number>;
  call<Result>(method: string, ...args: unknown[]): Promise<Result>;
}

/** By default it gets the sidecar's allocator settings too, so that they are no part of a gain. */
export async function withPlain<T>(
  baseline: string,
  signal: AbortSignal,
  work: (plain: Plain) => Promise<T>,
  allocator: NodeJS.ProcessEnv = ALLOCATOR_SETTINGS,
  python?: string,
): Promise<T> {
  const child = spawn(python ?? (await sidecarPython()), ["-B", "-m", "plain", baseline], {
    cwd: join(PACKAGE_ROOT, "bench/speed"),
    env: { ...allocator, ...process.env },
    stdio: ["pipe", "pipe", "inherit"],
  });
  const closed = once(child, "close");
  const stop = (): void => void child.kill("SIGKILL");
  signal.addEventListener("abort", stop);
  child.stdin.on("error", () => {});
  const replies = createInterface(child.stdout)[Symbol.asyncIterator]();

  async function call<Result>(method: string, ...args: unknown[]): Promise<Result> {
    child.stdin.write(`${JSON.stringify([method, ...args])}\n`);
    const reply = await replies.next();
    signal.throwIfAborted();
    if (reply.done) throw new Error(`The baseline ${baseline} failed in ${method}.`);
    return JSON.parse(reply.value) as Result;
  }

  async function peak(): Promise<number> {
    return (await call<number>("gpu_peak")) / 1e9 || peakGigabytes(child.pid);
  }

  try {
    return await work({ pid: child.pid, call, peak });
  } finally {
    signal.removeEventListener("abort", stop);
    stop();
    await closed;
  }
}
