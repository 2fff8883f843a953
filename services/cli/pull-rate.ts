/** Pulls a checkpoint with prepared pruning rates, and writes one of them as a checkpoint of its own. */
import { existsSync } from "node:fs";
import { readdir, readFile, rename, rm } from "node:fs/promises";
import { join } from "node:path";
import type { Artifact, Client } from "../api";
import { Checkpoint } from "../compression/checkpoint/checkpoint";
import { CONFIG_FILE } from "../compression/checkpoint/model-files";
import { revisionAtPruningRate } from "../compression/checkpoint/pruning-rates";
import { savedRevision } from "../compression/checkpoint/save-checkpoint";
import { readConfig } from "../compression/checkpoint/stored-config";
import { InputError } from "../compression/errors";
import { parseConfig } from "../compression/families/config-text";
import { preparedRate } from "../compression/model/pruning-rates";
import { Session } from "../compression/tensor/session";
import { say } from "../platform/say";
import { openTemporary } from "../platform/scratch";
import { SidecarLink } from "../sidecar/link";
import { download } from "./download";
import { fetchFile } from "./fetch-file";
import { refuseObstacle } from "./pulled/changes";

const STAGING = ".espalier-rate";

async function requireEmpty(out: string): Promise<void> {
  const taken = existsSync(out) && (await readdir(out)).find((name) => name !== STAGING);
  if (taken)
    throw new InputError(`${out} holds ${taken}. With --rate, choose a new or empty --out.`);
}

/** Checks the config alone, before any weights are fetched. */
async function requirePrepared(
  client: Client,
  artifact: Artifact,
  rate: number,
  scratch: string,
): Promise<void> {
  if (!artifact.files.some(({ path }) => path === CONFIG_FILE)) {
    throw new InputError("Only a checkpoint has pruning rates. Leave --rate out.");
  }
  const path = join(scratch, CONFIG_FILE);
  await fetchFile(client, artifact, CONFIG_FILE, path);
  const { rates: pruningRates } = readConfig(
    parseConfig(await readFile(path, "utf8"), CONFIG_FILE),
  );
  preparedRate({ pruningRates }, rate);
}

async function cut(
  whole: string,
  rate: number,
  target: string,
  signal: AbortSignal,
): Promise<void> {
  const link = await SidecarLink.create({}, "");
  try {
    const { sidecar } = await link.connect();
    const checkpoint = await Checkpoint.open(whole);
    await Session.run(sidecar, signal, (session) =>
      savedRevision(session, checkpoint, revisionAtPruningRate(checkpoint, rate), target),
    );
  } finally {
    await link.close();
  }
}

export async function pullRate(
  client: Client,
  id: string,
  rate: number,
  out: string,
  signal: AbortSignal,
): Promise<Artifact> {
  await requireEmpty(out);
  await refuseObstacle(out, join(STAGING, "whole", "file"));
  const scratch = await openTemporary();
  try {
    await requirePrepared(client, await client.artifact(id), rate, scratch.path);
    const [whole, target] = ["whole", "cut"].map((name) => join(out, STAGING, name));
    const artifact = await download(client, id, whole, signal);
    say(`Cutting to a pruning rate of ${rate}...`);
    await rm(target, { recursive: true, force: true });
    await cut(whole, rate, target, signal);
    // The user may have put a file there meanwhile.
    await requireEmpty(out);
    for (const name of await readdir(target)) await rename(join(target, name), join(out, name));
    await rm(join(out, STAGING), { recursive: true });
    return artifact;
  } finally {
    await scratch.remove();
  }
}
