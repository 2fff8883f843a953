import { readdir, readFile } from "node:fs/promises";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { setting } from "../settings";
import { runCommand, succeeds } from "../command";
import { visibleGpus } from "../gpus";
import { PACKAGE_ROOT } from "../package-root";
import { say } from "../say";
import { buildOnce, isBuilt } from "./build-once";

const SOURCES = join(PACKAGE_ROOT, "kernels/csrc");
const LIBRARY = "kernels.so";
/** Chooses between the forms, so it is compiled once, for any processor. */
const DISPATCH = join(SOURCES, "cpu/processor.cpp");
const FLAGS = ["-std=c++17", "-O3", "-fPIC"];

/** All are compiled, so that a cache can be shared between machines. The sidecar picks one. */
const FORMS: Record<string, string[]> = {
  portable: [],
  ...(process.arch === "x64" && {
    avx2: ["-mavx2", "-mfma", "-mf16c"],
    avx512: ["-mavx512f", "-mavx512bw", "-mfma"],
  }),
};

/** Code for Ampere and Hopper, and PTX that the driver compiles for later GPUs. */
const CUDA_FLAGS = [
  ...["-std=c++17", "-O3", "-shared", "-Xcompiler=-fPIC", "--threads=0"],
  "-gencode=arch=compute_80,code=sm_80",
  "-gencode=arch=compute_90,code=[sm_90,compute_90]",
];

export const cxx = (): string => setting("CXX");
export const nvcc = (): string => setting("NVCC");

/** The files to compile for one side, and the text of those and of every header that they use. */
export async function kernelSources(
  side: "cpu" | "cuda",
): Promise<{ units: string[]; texts: string[] }> {
  const otherSide = side === "cpu" ? "cuda/" : "cpu/";
  const paths = (await readdir(SOURCES, { recursive: true }))
    .filter((path) => /\.(h|cpp|cu)$/.test(path) && !path.startsWith(otherSide))
    .sort()
    .map((path) => join(SOURCES, path));
  const texts = await Promise.all(paths.map((path) => readFile(path, "utf8")));
  return { units: paths.filter((path) => !path.endsWith(".h")), texts };
}

export async function findCompiler(): Promise<string> {
  if (await succeeds(cxx(), ["--version"])) return cxx();
  throw new Error("Espalier needs a C++ compiler. Install g++ or clang, or name one in CXX.");
}

async function compile(folder: string, kernels: readonly string[]): Promise<void> {
  const compiler = await findCompiler();
  say("Compiling the kernels (once)...");
  const link = ["-shared", DISPATCH, "-o", join(folder, LIBRARY)];
  const hasThreads = await succeeds(compiler, [...FLAGS, "-fopenmp", ...link]);
  if (!hasThreads) say(`${compiler} has no OpenMP, so the kernels will run on one thread.`);
  const flags = hasThreads ? [...FLAGS, "-fopenmp"] : FLAGS;

  const objects: string[] = [];
  const commands = Object.entries(FORMS).flatMap(([form, instructions]) =>
    kernels.map((kernel) => {
      const object = join(folder, `${objects.length}.o`);
      objects.push(object);
      return [...flags, ...instructions, `-DESPALIER_FORM=${form}`, "-c", kernel, "-o", object];
    }),
  );
  const waiting = commands.values();
  async function compileWaiting(): Promise<void> {
    for (const command of waiting) await runCommand(compiler, command);
  }
  await Promise.all(Array.from({ length: availableParallelism() }, compileWaiting));
  await runCommand(compiler, [...flags, ...objects, ...link]);
}

const builtFrom = (texts: readonly string[]): object => ({ texts, FLAGS, FORMS });

export async function hasKernelLibrary(): Promise<boolean> {
  return isBuilt("kernels", builtFrom((await kernelSources("cpu")).texts));
}

/** The path of the compiled C++ kernels. */
export async function kernelLibrary(): Promise<string> {
  const { units, texts } = await kernelSources("cpu");
  const kernels = units.filter((path) => path !== DISPATCH);
  const inputs = builtFrom(texts);
  return join(await buildOnce("kernels", inputs, (folder) => compile(folder, kernels)), LIBRARY);
}

/** The path of the compiled CUDA kernels. Building them needs nvcc, and no GPU. */
export async function cudaLibrary(): Promise<string> {
  const { units, texts } = await kernelSources("cuda");
  const inputs = { texts, CUDA_FLAGS, compiler: await runCommand(nvcc(), ["--version"]) };
  const folder = await buildOnce("cuda-kernels", inputs, async (target) => {
    say("Compiling the CUDA kernels (once)...");
    await runCommand(nvcc(), [...CUDA_FLAGS, ...units, "-o", join(target, LIBRARY)]);
  });
  return join(folder, LIBRARY);
}

/** The CUDA kernels, if this machine has a GPU and can build them. A sidecar runs without. */
export async function cudaLibraryForGpu(): Promise<string | undefined> {
  if ((await visibleGpus()).length === 0) return undefined;
  return cudaLibrary().catch((error: Error) => {
    say(`The CUDA kernels could not be built: ${error.message}`);
    return undefined;
  });
}
