import { cudaLibrary, kernelLibrary } from "../../platform/runtime/kernels";
import { sidecarPython } from "../../platform/runtime/python";
import { printResult, type OutputOptions } from "../output";

/** Builds now what a worker would build when it first starts. */
export async function setup(options: OutputOptions & { cuda?: boolean }): Promise<void> {
  const kernels = await (options.cuda ? cudaLibrary() : sidecarPython().then(kernelLibrary));
  printResult(options, { kernels }, kernels);
}
