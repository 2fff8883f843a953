/** The program in the GPU bundle. Each part takes under 10 minutes, and starts from nothing. */
import { Argument, Command } from "commander";
import { appendFile, mkdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { table } from "../../services/cli/output";
import { runCommand, succeeds } from "../../services/platform/command";
import { cudaLibraryForGpu, kernelLibrary } from "../../services/platform/install/kernels";
import { sidecarPython } from "../../services/platform/install/python";
import { PACKAGE_ROOT } from "../../services/platform/package-root";
import { say } from "../../services/platform/say";
import { setting } from "../../services/platform/settings";
import { deviceMemory } from "../../services/platform/sizes";
import { exitAfter } from "../arguments";
import { Bench } from "../speed/bench";
import { candidate } from "../speed/candidate";
import { training } from "../speed/training";
import { checkMethods } from "./methods";
import { REAL, type Shape, SMALL } from "./shapes";
import { type Machine, timeStage } from "./stages";

const TEXT = join(PACKAGE_ROOT, "examples/moby-dick.txt");
const GPTQ = { method: "quantize", rounding: "gptq", bits: 4, groupSize: 128 };
const SEARCH = { method: "evo-esap", sparsity: 0.25 };
const LR_QAT = { method: "lr-qat", bits: 4, steps: 20 };

interface Run {
  bench: Bench;
  machine: Machine;
  print: (text: string) => Promise<void>;
  show: (figures: { title: string; rows: string[][] }) => Promise<void>;
}

async function checkKernels({ machine, print }: Run): Promise<void> {
  const cuda = setting("ESPALIER_CUDA_KERNELS") ?? (await cudaLibraryForGpu()) ?? "";
  const script = [join(PACKAGE_ROOT, "bench/gpu/check_kernels.py"), await kernelLibrary(), cuda];
  const env = { ...process.env, PYTHONPATH: join(PACKAGE_ROOT, "kernels") };
  const python = [await sidecarPython(), "-B", ...script];
  const isGpu = machine.device === "gpu";
  await print(await runCommand(python[0], [...python.slice(1), isGpu ? "real" : "small"], { env }));
  if (!isGpu || !(await succeeds("compute-sanitizer", ["--version"]))) return;
  // PyTorch's own allocator would hide a read just beyond a tensor.
  const uncached = { env: { ...env, PYTORCH_NO_CUDA_MEMORY_CACHING: "1" } };
  await runCommand("compute-sanitizer", ["--error-exitcode=1", ...python, "small"], uncached);
  await print("compute-sanitizer found no fault at the small sizes.");
}

async function twoLayersOf(bench: Bench, { config }: Shape): Promise<string> {
  return (await bench.randomModel({ ...config, num_hidden_layers: 2 }, "bfloat16")).path;
}

const PARTS: Record<string, (run: Run) => Promise<void>> = {
  kernels: checkKernels,
  async methods({ bench, show }) {
    const { rows, faults } = await checkMethods(bench);
    await show({ title: "Every method", rows });
    if (faults.length > 0) throw new Error(faults.join("\n"));
  },
  async gptq({ bench, machine, show }) {
    for (const shape of [machine.sizes.moe, machine.sizes.dense])
      await show(await timeStage(bench, machine, shape, GPTQ, "Gptq"));
  },
  async search({ bench, machine, show }) {
    await show(await timeStage(bench, machine, machine.sizes.moe, SEARCH));
    bench.settings.moe = await twoLayersOf(bench, machine.sizes.moe);
    await show(await candidate(bench));
  },
  async training({ bench, machine, show }) {
    for (const shape of [machine.sizes.moe, machine.sizes.dense])
      await show(await timeStage(bench, machine, shape, LR_QAT));
    bench.settings.dense = await twoLayersOf(bench, machine.sizes.dense);
    await show(await training(bench));
  },
};

/** Nothing here may pass on a GPU with PyTorch's ops standing in for the kernels. */
async function describeMachine(bench: Bench): Promise<{ machine: Machine; heading: string }> {
  const { device, kernels, warnings, memoryBytes, ranks } = await bench.withSidecar((session) =>
    Promise.resolve(session.description),
  );
  if (warnings.length > 0) throw new Error(warnings.join("\n"));
  const isCpu = device === "cpu";
  const machine: Machine = {
    device: isCpu ? "cpu" : "gpu",
    memoryBytes: setting("ESPALIER_MEMORY") ?? deviceMemory(memoryBytes, ranks),
    sizes: isCpu ? SMALL : REAL,
  };
  const sizes = isCpu ? "There is no GPU, so the sizes are small." : "The sizes are real.";
  return { machine, heading: `${device}, ${kernels} kernels, ranks: ${ranks}. ${sizes}` };
}

async function runPart(name: string, out: string): Promise<boolean> {
  const file = join(out, `${name}.txt`);
  await writeFile(file, "");
  async function print(text: string): Promise<void> {
    console.log(`${text}\n`);
    await appendFile(file, `${text}\n\n`);
  }
  const show: Run["show"] = ({ title, rows }) => print(`${title}\n\n${table(rows)}`);
  const started = performance.now();
  try {
    await Bench.forComparison(
      { model: "", calibration: TEXT, length: SMALL.length },
      async (bench) => {
        const { machine, heading } = await describeMachine(bench);
        if (name !== "methods") bench.settings.length = machine.sizes.length;
        Object.assign(bench.settings, { searchSamples: 4, repeats: 3 });
        await print(heading);
        await PARTS[name]({ bench, machine, print, show });
      },
    );
  } catch (error) {
    await print(`FAILED: ${name}\n${(error as Error).message}`);
    return false;
  }
  await print(`Passed: ${name}, in ${((performance.now() - started) / 1000).toFixed(0)} s`);
  return true;
}

async function runParts(names: readonly string[], out: string): Promise<void> {
  await mkdir(out, { recursive: true });
  const failed: string[] = [];
  for (const name of names.length > 0 ? names : Object.keys(PARTS)) {
    say(`Running ${name}...`);
    if (!(await runPart(name, out))) failed.push(name);
  }
  if (failed.length > 0) throw new Error(`These parts failed: ${failed.join(", ")}.`);
}

const program = new Command("run")
  .addArgument(new Argument("[parts...]", "default: all").choices(Object.keys(PARTS)))
  .requiredOption("--out <folder>", "for each part's tables")
  .parse();
exitAfter(program, runParts(program.args, program.opts<{ out: string }>().out));
