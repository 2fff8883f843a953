import { spawn, type ChildProcess } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { rm } from "node:fs/promises";
import { availableParallelism } from "node:os";
import { join, resolve } from "node:path";
import { setting } from "./settings";
import { poll } from "./retry";
import { cudaLibraryForGpu, kernelLibrary } from "./install/kernels";
import { sidecarPython } from "./install/python";
import { PACKAGE_ROOT } from "./package-root";

const KEPT_CHARACTERS = 4000;
/** The sidecar opens users' files, so it inherits only the variables that it needs, and no secret. */
const INHERITED = [
  /^(PATH|HOME|USER|LOGNAME|TMPDIR|TZ|LANG|LC_\w+|XDG_CACHE_HOME)$/,
  // The dynamic loader, the allocator and Python.
  /^(LD_|DYLD_|MALLOC_|GLIBC_TUNABLES$|PYTHON)/,
  // Threads, and the CPU's maths libraries.
  /^(OMP|GOMP|KMP|MKL|OPENBLAS|ONEDNN|DNNL|RAYON)_/,
  /^(PYTORCH_|TORCH|ATEN_|TRITON_|TOKENIZERS_|TRANSFORMERS_|HF_HOME$)/,
  /^(CUDA|CUBLAS|CUDNN_|NCCL_|GLOO_|NVIDIA_(VISIBLE_DEVICES|DRIVER_CAPABILITIES|TF32_OVERRIDE)$)/,
  /^ESPALIER_(KERNELS|SIDECAR_KEY)$/,
];

const MALLOC = {
  // Left alone, glibc hands a pass's memory back to the system and faults it in again for the next,
  // which takes a third of a small model's time.
  arena_max: 1,
  mmap_threshold: 32 * 2 ** 20,
  trim_threshold: 128 * 2 ** 20,
  hugetlb: 1,
  // glibc's caches of small blocks keep freed tensors from merging, and add a fifth to training's peak.
  tcache_count: 0,
  mxfast: 0,
};

/** Other C libraries ignore this variable. */
export const ALLOCATOR_SETTINGS = {
  GLIBC_TUNABLES: Object.entries(MALLOC)
    .map(([name, value]) => `glibc.malloc.${name}=${value}`)
    .join(":"),
};

/** A sidecar as a child of this process, which it does not outlive. It starts its other ranks itself. */
export class SidecarProcess {
  /** The end of what the sidecar has written to standard error. */
  recentOutput = "";
  readonly exited: Promise<unknown>;

  private constructor(
    private readonly child: ChildProcess,
    onOutput: (text: string) => void,
  ) {
    this.exited = once(child, "close");
    child.stdin?.on("error", () => {});
    child.stderr?.setEncoding("utf8").on("data", (text: string) => {
      this.recentOutput = (this.recentOutput + text).slice(-KEPT_CHARACTERS);
      onOutput(text);
    });
  }

  /** Sets up what is missing, and resolves when the sidecar listens on `socket`. */
  static async start(
    socket: string,
    settings: NodeJS.ProcessEnv = {},
    onOutput = (text: string): unknown => process.stderr.write(text),
  ): Promise<SidecarProcess> {
    const [python, kernels] = [await sidecarPython(), await kernelLibrary()];
    const inherited = Object.entries(process.env).filter(([name]) =>
      INHERITED.some((allowed) => allowed.test(name)),
    );
    const ranks = Number(settings.ESPALIER_RANKS ?? setting("ESPALIER_RANKS"));
    const threads = Math.max(1, Math.floor(availableParallelism() / ranks));
    const env: NodeJS.ProcessEnv = {
      ...ALLOCATOR_SETTINGS,
      ...(ranks > 1 && { OMP_NUM_THREADS: String(threads) }),
      // Blocks of many sizes come and go, and would leave a GPU's memory in unusable pieces.
      PYTORCH_CUDA_ALLOC_CONF: "expandable_segments:True",
      // On a GPU, PyTorch would compile some ops with Triton, which needs Python's headers and a
      // writable home folder.
      TORCH_DISABLE_NATIVE_JIT: "1",
      ...Object.fromEntries(inherited),
      PYTHONPATH: join(PACKAGE_ROOT, "kernels"),
      HF_HUB_OFFLINE: "1",
      ...settings,
    };
    await rm(socket, { force: true });
    // -P keeps the working folder, and whatever Python files are in it, off the import path.
    const args = ["-P", "-m", "espalier_sidecar", "--socket", socket, "--kernels", kernels];
    args.push("--ranks", String(ranks));
    const cuda =
      env.ESPALIER_CUDA_KERNELS || setting("ESPALIER_CUDA_KERNELS") || (await cudaLibraryForGpu());
    if (cuda) args.push("--cuda-kernels", resolve(cuda));
    const sidecar = new SidecarProcess(
      spawn(python, args, { env, stdio: ["pipe", "ignore", "pipe"] }),
      onOutput,
    );
    await poll(() => existsSync(socket) || !sidecar.isRunning);
    if (!sidecar.isRunning) {
      await sidecar.exited;
      throw new Error(`The sidecar did not start:\n${sidecar.recentOutput}`);
    }
    return sidecar;
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  get isRunning(): boolean {
    return this.child.exitCode === null && this.child.signalCode === null;
  }

  /** A sidecar holds nothing that needs saving, so it is killed. */
  async stop(): Promise<void> {
    this.child.kill("SIGKILL");
    await this.exited;
  }
}
