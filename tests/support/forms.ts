import { readdirSync, readFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { Session } from "../../services/compression/tensor/session";
import { Tensor } from "../../services/compression/tensor/tensor";
import { runCommand } from "../../services/platform/command";
import { buildOnce } from "../../services/platform/install/build-once";
import { cxx, kernelSources } from "../../services/platform/install/kernels";
import { PACKAGE_ROOT } from "../../services/platform/package-root";
import { SidecarLink } from "../../services/sidecar/link";
import { need, setUpFirst } from "./need";
import { Sidecar } from "../../services/compression/tensor/sidecar";

const SHIM = join(__dirname, "cuda-shim");

/** The CUDA sources, compiled for the CPU. A misaligned load ends the process, as on a GPU. */
export async function shimLibrary() {
  const { units, texts } = await kernelSources("cuda");
  const shim = readdirSync(SHIM).map((name) => readFileSync(join(SHIM, name), "utf8"));
  const flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-fno-strict-aliasing"];
  flags.push("-fsanitize=alignment", "-fsanitize-undefined-trap-on-error");
  const folder = await buildOnce("cuda-shim", { texts, shim, flags }, async (target) => {
    const files = ["-x", "c++", ...units, join(SHIM, "threads.cpp"), "-o", join(target, "shim.so")];
    await runCommand(cxx(), [...flags, "-I", SHIM, ...files]);
  });
  return join(folder, "shim.so");
}

/** A new sidecar for the tests of one `describe`. Gives a function that runs work in a session there. */
export function ownSidecar(settings) {
  let link;
  setUpFirst(async () => {
    link = await SidecarLink.create({ CUDA_VISIBLE_DEVICES: "", ...(await settings()) });
  });
  afterAll(() => link?.close());
  return async (work, onUsage = undefined, ofSession = undefined) => {
    return Session.run((await link.connect()).sidecar, undefined, work, onUsage, ofSession);
  };
}

/** As `ownSidecar`, but later files that ask for the same settings get the same process. */
export function sharedSidecar(settings) {
  let sidecar;
  setUpFirst(async () => {
    const { socket } = await need("sidecar", { CUDA_VISIBLE_DEVICES: "", ...(await settings()) });
    sidecar = new Sidecar(socket);
  });
  afterAll(() => sidecar?.close());
  return (work, onUsage = undefined) => Session.run(sidecar, undefined, work, onUsage);
}

/** For tests of work that is split between threads. A thread that waits sleeps, and frees its core. */
export const TWO_THREADS = { OMP_NUM_THREADS: "2", OMP_WAIT_POLICY: "passive" };

/** Has a sidecar's Python import the sitecustomize.py in this folder of tests/support. */
export const watchedBy = (folder) => ({
  PYTHONPATH: [join(__dirname, folder), join(PACKAGE_ROOT, "kernels")].join(delimiter),
});

export const shimSettings = async () => ({ ESPALIER_CUDA_KERNELS: await shimLibrary() });

/** What a session's work cost in calls, by "kernel form". */
export async function callsIn(inSession, work, settings = undefined) {
  let calls;
  await inSession(
    work,
    ({ kernels }) => {
      calls = Object.fromEntries(kernels.map((use) => [`${use.name} ${use.form}`, use.calls]));
    },
    settings,
  );
  return calls;
}

const FLAGS_NEEDED = { avx512: /\bavx512bw\b/, avx2: /\bavx2\b/, portable: /^/, cuda: /^/ };

/** Defines the tests once for each compiled form. One that this processor lacks is skipped. */
export function describeEachForm(define) {
  const processor = readFileSync("/proc/cpuinfo", "utf8");
  for (const [form, flag] of Object.entries(FLAGS_NEEDED)) {
    const name = form === "cuda" ? "the CUDA form, under the shim" : `the ${form} form`;
    (flag.test(processor) ? describe : describe.skip)(name, () => {
      const inSession = sharedSidecar(() =>
        form === "cuda" ? shimSettings() : { ...TWO_THREADS, ESPALIER_KERNELS: form },
      );
      test("is in use, and passed its checks at start", async () => {
        const description = await inSession(async (session) => session.description);
        expect(description).toMatchObject({ kernels: form, warnings: [] });
      });
      define(inSession);
    });
  }
}

export const signed = (shape, seed, spread = 2) => Tensor.uniform(shape, seed).sub(0.5).mul(spread);

/** The largest difference between two tensors, as a share of the second's largest value. */
export async function relativeGap(session, actual, expected) {
  const [ours, theirs] = await session.fetch([actual, expected]);
  expect(ours.shape).toEqual(theirs.shape);
  const largest = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const gap = largest(ours.values.map((value, at) => value - theirs.values[at]));
  return gap === 0 ? 0 : gap / largest(theirs.values);
}
