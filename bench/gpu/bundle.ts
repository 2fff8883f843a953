/** Writes a folder that checks and times Espalier on a GPU machine with no network and no Node. */
import { Command } from "commander";
import { build } from "esbuild";
import { existsSync } from "node:fs";
import { cp, mkdir, readdir, readFile, stat } from "node:fs/promises";
import { join, resolve } from "node:path";
import { writeDemo } from "../../examples/demo-recipe";
import { sum } from "../../services/compression/numbers";
import { formatBytes } from "../../services/compression/quantities";
import { runCommand } from "../../services/platform/command";
import { buildOnce } from "../../services/platform/install/build-once";
import {
  findInterpreter,
  pinnedRequirements,
  sidecarPython,
} from "../../services/platform/install/python";
import { PACKAGE_ROOT } from "../../services/platform/package-root";
import { say } from "../../services/platform/say";
import { exitAfter } from "../arguments";

const MOST_BYTES = 55 * 2 ** 20;
/** These load files of their own, and so cannot be bundled. */
const UNBUNDLED = ["highs", "fs-native-extensions"];
const OWN_FILES = [
  "package.json",
  "kernels",
  "bench/speed/plain",
  "bench/gpu/check_kernels.py",
  "bench/gpu/real_sizes.py",
];
const UNWANTED = /__pycache__|\/prebuilds\/(?!linux-x64)./;
const PACK =
  "import lzma, sys; open(sys.argv[2], 'wb').write(lzma.compress(open(sys.argv[1], 'rb').read()))";

function copy(from: string, to: string): Promise<void> {
  const source = join(PACKAGE_ROOT, from);
  return cp(source, to, { recursive: true, filter: (path) => !UNWANTED.test(path) });
}

async function copyPackage(name: string, out: string): Promise<void> {
  const folder = join("node_modules", name);
  if (existsSync(join(out, folder))) return;
  await copy(folder, join(out, folder));
  const { dependencies = {} } = JSON.parse(
    await readFile(join(out, folder, "package.json"), "utf8"),
  ) as { dependencies?: object };
  for (const needed of Object.keys(dependencies)) await copyPackage(needed, out);
}

/** Python can unpack xz, where a machine may have no other tool. */
async function packedNode(): Promise<string> {
  const folder = await buildOnce("packed-node", { version: process.version }, async (target) => {
    say("Compressing Node (once)...");
    await runCommand(await findInterpreter(), [
      "-c",
      PACK,
      process.execPath,
      join(target, "node.xz"),
    ]);
  });
  return join(folder, "node.xz");
}

/** The sidecar's generated code needs a newer protobuf than most machines have. */
async function addProtobuf(importedFolder: string): Promise<void> {
  const pins = (await pinnedRequirements()).filter((line) => line.startsWith("protobuf=="));
  const options = ["--no-deps", "--no-compile", "--target", importedFolder];
  await runCommand(await sidecarPython(), ["-m", "pip", "install", ...options, ...pins]);
}

async function bytesIn(folder: string): Promise<number> {
  const paths = await readdir(folder, { recursive: true });
  const found = await Promise.all(paths.map((path) => stat(join(folder, path))));
  return sum(found.filter((one) => one.isFile()).map(({ size }) => size));
}

async function writeBundle(out: string): Promise<void> {
  if (process.platform !== "linux" || process.arch !== "x64")
    throw new Error("The bundle carries this machine's Node. Make it on x86-64 Linux.");
  await mkdir(out, { recursive: true });
  if ((await readdir(out)).length > 0) throw new Error(`${out} has files. Name a new folder.`);

  await build({
    entryPoints: [join(PACKAGE_ROOT, "bench/gpu/driver.ts")],
    outfile: join(out, "driver.js"),
    bundle: true,
    platform: "node",
    target: "node20",
    supported: { "dynamic-import": false },
    external: [...UNBUNDLED, "espalier/package.json"],
  });
  for (const name of UNBUNDLED) await copyPackage(name, out);
  const own = join(out, "node_modules/espalier");
  for (const path of OWN_FILES) await copy(path, join(own, path));
  writeDemo(join(own, "examples"));
  await addProtobuf(join(own, "kernels"));
  await copy("bench/gpu/run", join(out, "run"));
  await cp(await packedNode(), join(out, "node.xz"));

  const bytes = await bytesIn(out);
  if (bytes > MOST_BYTES)
    throw new Error(`The bundle takes ${formatBytes(bytes)}, over ${formatBytes(MOST_BYTES)}.`);
  console.log(`Wrote ${formatBytes(bytes)}. Copy ${out} to the machine, and start its run.`);
}

const program = new Command("npm run gpu:bundle --")
  .requiredOption("--out <folder>", "a new or empty folder")
  .parse();
exitAfter(program, writeBundle(resolve(program.opts<{ out: string }>().out)));
