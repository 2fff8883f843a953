import { constants, createWriteStream, existsSync } from "node:fs";
import { access, lstat, mkdir, readdir, rename, rm, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import { pipeline } from "node:stream/promises";
import { UnreachableError, type Client } from "../api/client";
import { isSafePath, type Artifact } from "../api/schemas";
import { InputError } from "../compression/errors";
import { digestOfFile } from "../platform/digest";

type File = Artifact["files"][number];

/** Left from an earlier result, these would be loaded in place of the new one's, or with them. */
const MODEL_FILES =
  /^(model.*\.safetensors(\.index\.json)?|.*espalier.*\.py|(tokenizer|vocab|merges|special_tokens|added_tokens|chat_template|generation_config).*)$/;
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

async function isInPlace(path: string, { bytes, sha256 }: File): Promise<boolean> {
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

async function* contentOf({ path, url }: File): AsyncGenerator<Uint8Array> {
  let response: Response;
  try {
    response = await fetch(url);
    if (response.ok && response.body) return yield* response.body;
  } catch (error) {
    const { message } = ((error as Error).cause ?? error) as Error;
    throw new UnreachableError(`Cannot download ${path} from ${new URL(url).origin} (${message}).`);
  }
  const failure = `Downloading ${path} failed with HTTP ${response.status}.`;
  throw response.status >= 500 ? new UnreachableError(failure) : new Error(failure);
}

async function fetchFile(file: File, target: string): Promise<void> {
  const { path, sha256 } = file;
  await mkdir(dirname(target), { recursive: true });
  await rm(target, { force: true });
  await pipeline(contentOf(file), createWriteStream(target));
  if ((await digestOfFile(target)) !== sha256) {
    throw new Error(`${path} does not match its hash: the stored file or its download is damaged.`);
  }
}

/** Fetches and verifies every file before it touches the folder. Only an earlier result is replaced. */
export async function download(client: Client, id: string, folder: string): Promise<Artifact> {
  const artifact = await client.artifact(id);
  const isReplacing = holdsResult(folder) && artifact.kind === "checkpoint";
  const missing: string[] = [];
  for (const file of artifact.files) {
    const { path } = file;
    if (!isSafePath(path)) throw new Error(`The artifact's path ${path} leaves its folder.`);
    for (const place of [path, join(STAGING, path)]) await refuseLinks(folder, place);
    if (await isInPlace(join(folder, path), file)) continue;
    if (!isReplacing && existsSync(join(folder, path))) throw wouldOverwrite(folder, path);
    missing.push(path);
  }

  const staging = join(folder, STAGING);
  await mkdir(staging, { recursive: true });
  for (const path of missing) {
    // Links expire, so each file gets a new one.
    const file = (await client.artifact(id)).files.find((one) => one.path === path) as File;
    if (await isInPlace(join(staging, path), file)) continue;
    await client.patiently(() => fetchFile(file, join(staging, path)));
  }

  const wanted = new Set(artifact.files.map(({ path }) => path));
  for (const name of isReplacing ? await readdir(folder) : []) {
    if (MODEL_FILES.test(name) && !wanted.has(name)) await rm(join(folder, name));
  }
  for (const path of missing) {
    await mkdir(dirname(join(folder, path)), { recursive: true });
    await rename(join(staging, path), join(folder, path));
  }
  await rm(staging, { recursive: true });
  return artifact;
}
