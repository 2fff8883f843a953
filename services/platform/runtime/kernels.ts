import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { PACKAGE_ROOT } from "../settings";
import { buildOnce } from "./build-once";
import { runCommand, succeeds } from "./command";
import { say } from "./say";

const SOURCES = join(PACKAGE_ROOT, "kernels/csrc");
const LIBRARY = "kernels.so";
/** Chooses between the forms, so it is compiled once, for any processor. */
const DISPATCH = "processor.cpp";
const FLAGS = ["-std=c++17", "-O3", "-fPIC"];

/** All are compiled, so that a cache can be shared between machines. The sidecar picks one. */
const FORMS: Record<string, string[]> = {
  portable: [],
  ...(process.arch === "x64" && { avx2: ["-mavx2", "-mfma"], avx512: ["-mavx512f", "-mfma"] }),
};

async function compile(folder: string, kernels: readonly string[]): Promise<void> {
  const compiler = process.env.CXX || "c++";
  if (!(await succeeds(compiler, ["--version"]))) {
    throw new Error("Espalier needs a C++ compiler. Install g++ or clang, or name one in CXX.");
  }
  say("Compiling the kernels (once)...");
  const link = ["-shared", join(SOURCES, DISPATCH), "-o", join(folder, LIBRARY)];
  const hasThreads = await succeeds(compiler, [...FLAGS, "-fopenmp", ...link]);
  if (!hasThreads) say(`${compiler} has no OpenMP, so the kernels will run on one thread.`);
  const flags = hasThreads ? [...FLAGS, "-fopenmp"] : FLAGS;

  const objects: string[] = [];
  for (const [form, instructions] of Object.entries(FORMS)) {
    for (const kernel of kernels) {
      const object = join(folder, `${kernel}.${form}.o`);
      const files = ["-c", join(SOURCES, kernel), "-o", object];
      await runCommand(compiler, [...flags, ...instructions, `-DESPALIER_FORM=${form}`, ...files]);
      objects.push(object);
    }
  }
  await runCommand(compiler, [...flags, ...objects, ...link]);
}

/** The path of the compiled C++ kernels. */
export async function kernelLibrary(): Promise<string> {
  const names = (await readdir(SOURCES)).sort();
  const texts = await Promise.all(names.map((name) => readFile(join(SOURCES, name), "utf8")));
  const kernels = names.filter((name) => name.endsWith(".cpp") && name !== DISPATCH);
  const inputs = { texts, FLAGS, FORMS };
  return join(await buildOnce("kernels", inputs, (folder) => compile(folder, kernels)), LIBRARY);
}
