/** What the driver says of this machine's NVIDIA GPUs. */
import { runCommand } from "./command";

function askDriver(...args: string[]): Promise<string> {
  return runCommand("nvidia-smi", args, { env: process.env }).catch(() => "");
}

/** The GPUs that this process may use, as `CUDA_VISIBLE_DEVICES` names them. */
export async function visibleGpus(): Promise<string[]> {
  const listed = await askDriver("--query-gpu=uuid", "--format=csv,noheader");
  const all = listed.split("\n").filter((line) => line.startsWith("GPU-"));
  // Unlike Espalier's own settings, this one means something when it is empty.
  const chosen = process.env.CUDA_VISIBLE_DEVICES;
  if (chosen === undefined || all.length === 0) return all;
  return chosen.split(",").filter((name) => name !== "" && name !== "-1");
}

/** The major version of the newest CUDA that the driver runs, if there is a driver. */
export async function driverCudaVersion(): Promise<number | undefined> {
  const [, major] = /CUDA (?:UMD )?Version\s*: (\d+)\./.exec(await askDriver("--query")) ?? [];
  return major ? Number(major) : undefined;
}
