/**
 * Measures the memory of checkpoints in a serving sidecar, after each has generated a few tokens.
 */
import { mkdtemp, readFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { modelFiles } from "../../services/compression/checkpoint/model-files";
import { Engine } from "../../services/compression/serving/engine";
import type { Folder } from "../../services/compression/sources/folder";
import { localFolder } from "../../services/compression/sources/local";
import { Session } from "../../services/compression/tensor/session";
import { digestOfFile } from "../../services/platform/digest";
import { SidecarLink } from "../../services/sidecar/link";
import { linkFile } from "../../services/worker/workspace";

const WRITING = {
  prompt: "Hello",
  maxTokens: 4,
  temperature: 0,
  topP: 1,
  presencePenalty: 0,
  frequencyPenalty: 0,
  biases: [],
  stops: [],
  seed: 0,
  echo: false,
};
/** The time to wait for evicted models to be freed. */
const SETTLING_MS = 3000;
const NO_LIMITS = { bytes: Infinity, memberBytes: Infinity, lentBytes: 0 };

async function residentBytes(pid: number | undefined): Promise<number> {
  const status = await readFile(`/proc/${pid}/status`, "utf8");
  return 1024 * Number(/VmRSS:\s+(\d+)/.exec(status)?.[1]);
}

/** `process` is the growth of the sidecar's resident set, from when it has loaded and dropped the first. */
export async function servedBytes(
  paths: readonly string[],
  scratch: string,
): Promise<{ tensors: number; process: number }> {
  const places = new Map<string, string>();
  const folders: Folder[] = [];
  for (const path of paths) {
    const folder = await localFolder(path);
    const files = await Promise.all(
      folder.files.map(async (file) => ({
        ...file,
        sha256: await digestOfFile(join(path, file.path)),
      })),
    );
    for (const file of files) places.set(file.sha256, join(path, file.path));
    folders.push({ ...folder, files });
  }
  async function layOut(folder: Folder): Promise<string> {
    const target = await mkdtemp(join(scratch, "model-"));
    for (const { path, sha256 = "" } of await modelFiles(folder))
      await linkFile(places.get(sha256) ?? "", join(target, path));
    return target;
  }

  const link = await SidecarLink.create({}, "");
  try {
    const session = await Session.open((await link.connect()).sidecar);
    const engine = new Engine(session, layOut, () => NO_LIMITS);
    async function serve(folder: Folder): Promise<void> {
      for await (const piece of engine.write(folder, WRITING, new AbortController().signal))
        if (piece.end) return;
    }
    await serve(folders[0]);
    engine.models.shrink(0);
    await sleep(SETTLING_MS);
    const idle = await residentBytes(link.pid);
    for (const folder of folders) await serve(folder);
    return { tensors: engine.models.bytes, process: (await residentBytes(link.pid)) - idle };
  } finally {
    await link.close();
  }
}
