import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { setting } from "../settings";
import { runCommand, succeeds } from "../command";
import { driverCudaVersion } from "../gpus";
import { PACKAGE_ROOT } from "../package-root";
import { say } from "../say";
import { buildOnce, isBuilt } from "./build-once";

const INTERPRETERS = ["python3", "python3.13", "python3.12", "python3.11", "python"];
const IS_USABLE = "import sys, venv, ensurepip; sys.exit(sys.version_info < (3, 11))";

/** PyPI's PyTorch is built for this CUDA. An older driver needs the build from PyTorch's own index. */
const PYPI_CUDA = 13;
const CUDA_12_INDEX = "https://download.pytorch.org/whl/cu126";

/** Gives pip's options for the build of PyTorch that this machine's driver can run. */
export async function torchBuildOptions(): Promise<string[]> {
  const isOlder = ((await driverCudaVersion()) ?? PYPI_CUDA) < PYPI_CUDA;
  return isOlder ? ["--index-url", CUDA_12_INDEX] : [];
}

export async function findInterpreter(): Promise<string> {
  const chosen = setting("ESPALIER_PYTHON");
  for (const interpreter of chosen ? [chosen] : INTERPRETERS) {
    if (await succeeds(interpreter, ["-c", IS_USABLE])) return interpreter;
  }
  throw new Error(
    "Espalier needs Python 3.11 or later, with its venv module (on Debian: python3-venv). " +
      "Install it, or name it in ESPALIER_PYTHON.",
  );
}

export async function pinnedRequirements(file = "requirements.txt"): Promise<string[]> {
  const text = await readFile(join(PACKAGE_ROOT, "kernels", file), "utf8");
  return text.split(/\s+/).filter(Boolean);
}

export async function pipInstall(python: string, requirements: readonly string[]): Promise<void> {
  const onLine = (line: string): void => {
    if (/^(Collecting|Processing|Installing|Successfully)/.test(line))
      say(`  ${line.slice(0, 96)}`);
  };
  await runCommand(python, ["-m", "pip", "install", ...requirements], { onLine });
}

/** The interpreter of a virtual environment in the cache that has these packages. */
export async function pythonEnvironment(
  name: string,
  requirements: readonly string[],
  torchOptions: readonly string[] = [],
): Promise<string> {
  const folder = await buildOnce(name, [...requirements, ...torchOptions], async (target) => {
    say(`Making a Python environment in ${target} (once; it can take a few minutes)...`);
    await runCommand(await findInterpreter(), ["-m", "venv", target]);
    const python = join(target, "bin/python");
    // PyTorch first, so that no other package's looser requirement picks its build.
    const torch = requirements.filter((line) => line.startsWith("torch=="));
    if (torch.length > 0) await pipInstall(python, [...torch, ...torchOptions]);
    await pipInstall(python, requirements);
  });
  return join(folder, "bin/python");
}

export async function sidecarPython(): Promise<string> {
  return (
    setting("ESPALIER_SIDECAR_PYTHON") ??
    pythonEnvironment("python", await pinnedRequirements(), await torchBuildOptions())
  );
}

export async function hasSidecarPython(): Promise<boolean> {
  return isBuilt("python", [...(await pinnedRequirements()), ...(await torchBuildOptions())]);
}
