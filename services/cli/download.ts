import { constants, existsSync } from "node:fs";
import { access, lstat, mkdir, readdir, rename, rm, rmdir, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { Artifact, Client } from "../api";
import { isSafePath } from "../api/schemas";
import { InputError } from "../compression/errors";
import { EXPORT_NAMES, exportFolder } from "../compression/exports/names";
import { localFolder } from "../compression/sources/local";
import { pathsIn, readStack, STACK_FILE } from "../compression/stacks/manifest";
import { digestOfFile } from "../platform/digest";
import { fetchFile, type RemoteFile } from "./fetch-file";
import { withTransferBar } from "./transfer-progress";

/** Left from an earlier result, these would be loaded in place of the new one's, or with them. */
const MODEL_FILES =
  /^(model.*\.safetensors(\.index(\.base)?\.json)?|config\.base\.json|routing\.json|.*espalier.*\.py|(tokenizer|vocab|merges|special_tokens|added_tokens|chat_template|generation_config).*)$/;
const IN_EVERY_RESULT = ["config.json", "recipe.json", "README.md"];
const STAGING = ".espalier-download";

function holdsResult(folder: string): boolean {
  return ["report.json", ...IN_EVERY_RESULT].every((name) => existsSync(join(folder, name)));
}

function wouldOverwrite(folder: string, path: string): InputError {
  return new InputError(`${join(folder, path)} would be overwritten. Choose another --out.`);
}

/** Refuses, before any work, a folder where a result would replace the user's own files. */
export async function checkDestination(folder: string): Promise<void> {
  let existing = folder;
  while (!existsSync(existing)) existing = dirname(existing);
  const isWritable = await access(existing, constants.W_OK).then(
    () => true,
    () => false,
  );
  if (!isWritable || !(await stat(existing)).isDirectory()) {
    throw new InputError(
      `${existing} is not a folder that can be written to. Choose another --out.`,
    );
  }
  if (existing !== folder || holdsResult(folder)) return;
  const isAtRisk = (name: string): boolean =>
    MODEL_FILES.test(name) || ["report.json", ...IN_EVERY_RESULT].includes(name);
  const atRisk = (await readdir(folder)).find(isAtRisk);
  if (atRisk) throw wouldOverwrite(folder, atRisk);
}

async function isInPlace(path: string, { bytes, sha256 }: RemoteFile): Promise<boolean> {
  const found = await stat(path).catch(() => undefined);
  return found?.size === bytes && (await digestOfFile(path)) === sha256;
}

/** A link inside the folder would lead a harmless path out of it. */
async function refuseLinks(folder: string, path: string): Promise<void> {
  for (let inner = dirname(path); inner !== "."; inner = dirname(inner)) {
    const found = await lstat(join(folder, inner)).catch(() => undefined);
    if (found?.isSymbolicLink()) {
      throw new InputError(`${join(folder, inner)} is a link. Remove it, or choose another --out.`);
    }
  }
}

/** The files that an earlier result's exports are loaded by. A link is never followed. */
async function exportedFiles(folder: string): Promise<string[]> {
  const paths: string[] = [];
  for (const inner of EXPORT_NAMES.map(exportFolder)) {
    if (!existsSync(join(folder, inner))) continue;
    await refuseLinks(folder, `${inner}/file`);
    const isLoaded = (name: string): boolean =>
      MODEL_FILES.test(name) || /^(config\.json|model\.gguf)$/.test(name);
    paths.push(
      ...(await readdir(join(folder, inner))).filter(isLoaded).map((name) => `${inner}/${name}`),
    );
  }
  return paths;
}

/** The files of the stack that was pulled into the folder, if one was. */
async function stackedFiles(folder: string): Promise<string[]> {
  if (!existsSync(join(folder, STACK_FILE))) return [];
  const paths = pathsIn(await readStack(await localFolder(folder))).filter(isSafePath);
  for (const path of paths) await refuseLinks(folder, path);
  return paths;
}

/** Fetches and verifies every file before it touches the folder. Only an earlier result is replaced. */
export async function download(
  client: Client,
  id: string,
  folder: string,
  signal?: AbortSignal,
): Promise<Artifact> {
  const artifact = await client.artifact(id);
  const isReplacing = holdsResult(folder) && artifact.kind === "checkpoint";
  const earlierStack = artifact.kind === "delta-stack" ? await stackedFiles(folder) : [];
  const missing: string[] = [];
  for (const file of artifact.files) {
    const { path } = file;
    if (!isSafePath(path)) throw new Error(`The artifact's path ${path} leaves its folder.`);
    for (const place of [path, join(STAGING, path)]) await refuseLinks(folder, place);
    if (await isInPlace(join(folder, path), file)) continue;
    const isOurs = isReplacing || earlierStack.includes(path);
    if (!isOurs && existsSync(join(folder, path))) throw wouldOverwrite(folder, path);
    missing.push(path);
  }

  const earlierExports = isReplacing ? await exportedFiles(folder) : [];
  const staging = join(folder, STAGING);
  await mkdir(staging, { recursive: true });
  await withTransferBar(async (onProgress) => {
    for (const path of missing) {
      await client.patiently(async () => {
        // Links expire, so each try gets a new one.
        const { files } = await client.artifact(id);
        const file = files.find((one) => one.path === path) as RemoteFile;
        await fetchFile(file, join(staging, path), { onProgress, signal });
      });
    }
  }, signal);

  const wanted = new Set(artifact.files.map(({ path }) => path));
  for (const name of isReplacing ? await readdir(folder) : []) {
    if (MODEL_FILES.test(name) && !wanted.has(name)) await rm(join(folder, name));
  }
  for (const path of [...earlierExports, ...earlierStack].filter((one) => !wanted.has(one))) {
    await rm(join(folder, path), { force: true });
    // Fails for a folder that still holds something.
    await rmdir(dirname(join(folder, path))).catch(() => {});
  }
  for (const path of missing) {
    await mkdir(dirname(join(folder, path)), { recursive: true });
    await rename(join(staging, path), join(folder, path));
  }
  await rm(staging, { recursive: true });
  return artifact;
}
