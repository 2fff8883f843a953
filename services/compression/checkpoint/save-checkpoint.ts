import { copyFile, mkdir, readdir, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { configText } from "../families/config-text";
import type { Layout } from "../model/layout";
import { sum } from "../numbers";
import { Progress } from "../progress";
import type { Folder } from "../sources/folder";
import type { Rows } from "../tensor/chunks";
import { bytesOf } from "../tensor/dtype";
import type { Session } from "../tensor/session";
import { layOutFile } from "../weight-files/safetensors";
import { type Placed, placedChunks, writeTensorFile } from "../weight-files/tensor-file";
import { Checkpoint, type Revision } from "./checkpoint";
import {
  baseFolderOf,
  CONFIG_FILE,
  coreFiles,
  INDEX_FILE,
  layeredName,
  sideFiles,
  WEIGHTS_FILE,
} from "./model-files";
import { type Content, layeredTensors, shardsOf, type StoredTensor } from "./storage";
import { writeConfig } from "./write-config";

const LOADER_FOLDER = join(
  require.resolve("espalier/package.json"),
  "../kernels/espalier_sidecar/loader",
);

export function writeJson(path: string, value: unknown): Promise<void> {
  return writeFile(path, `${JSON.stringify(value, null, 2)}\n`);
}

/**
 * Copies the loader into a folder if stock classes cannot load the layout. Returns whether it did.
 */
export async function shipLoader(layout: Layout, target: string): Promise<boolean> {
  if (!writeConfig(layout).espalier) return false;
  for (const name of await readdir(LOADER_FOLDER)) {
    if (/espalier.*\.py$/.test(name)) await copyFile(join(LOADER_FOLDER, name), join(target, name));
  }
  return true;
}

function shardName(index: number, count: number): string {
  const digits = (value: number): string => String(value).padStart(5, "0");
  return count === 1 ? WEIGHTS_FILE : `model-${digits(index + 1)}-of-${digits(count)}.safetensors`;
}

/** A tensor to write. Tensors with the same owner are computed together. */
export interface OutgoingTensor extends Omit<StoredTensor, "from"> {
  rows: () => Rows;
}

export function writeSafetensors(
  session: Session,
  path: string,
  tensors: readonly OutgoingTensor[],
  onProgress?: (share: number) => void,
): Promise<void> {
  const file = layOutFile(tensors);
  const byOwner = new Map<string, OutgoingTensor[]>();
  for (const tensor of tensors) {
    const group = byOwner.get(tensor.owner) ?? [];
    group.push(tensor);
    byOwner.set(tensor.owner, group);
  }

  function* batches(): Generator<Placed[]> {
    for (const group of byOwner.values()) {
      yield group.flatMap(({ name, type, rows }) => {
        const given = rows();
        const cast: Rows = (start, count) => given(start, count).cast(type.dtype);
        return placedChunks(type.shape, cast, file.offsets.get(name) as number, bytesOf(type));
      });
    }
  }
  return writeTensorFile(session, path, file, batches(), onProgress);
}

/** Writes a Hugging Face model folder: these weights and this config, with the input's side files. */
export async function writeModelFolder(
  session: Session,
  input: Checkpoint,
  { shards, config }: { shards: readonly OutgoingTensor[][]; config: object },
  target: string,
  progress = new Progress(),
): Promise<void> {
  await mkdir(target, { recursive: true });
  const total = sum(shards.flat().map(({ type }) => bytesOf(type)));
  const weightMap: Record<string, string> = {};
  for (const [index, shard] of shards.entries()) {
    const file = shardName(index, shards.length);
    for (const { name } of shard) weightMap[name] = file;
    await writeSafetensors(session, join(target, file), shard, (share) =>
      progress.report((index + share) / shards.length),
    );
  }

  if (shards.length > 1) {
    await writeJson(join(target, INDEX_FILE), {
      metadata: { total_size: total },
      weight_map: weightMap,
    });
  }
  await writeFile(join(target, CONFIG_FILE), configText(config));
  await copySideFiles(input, target);
}

export async function copySideFiles(input: Checkpoint, target: string): Promise<void> {
  for (const { path } of sideFiles(input.folder)) {
    await mkdir(dirname(join(target, path)), { recursive: true });
    await copyFile(join(input.path, path), join(target, path));
  }
}

/**
 * Copies the base byte for byte, so that the store keeps one copy for all its adapters and deltas.
 */
async function copyBase(base: Folder, target: string): Promise<void> {
  for (const { path } of await coreFiles(base)) {
    await writeFile(join(target, layeredName(path)), await base.read(path));
  }
}

export async function saveCheckpoint(
  session: Session,
  input: Checkpoint,
  { layout, contents, baseFiles }: Revision,
  target: string,
  maxShardBytes?: number,
  progress?: Progress,
): Promise<void> {
  const unchanged = (name: string): Content =>
    layout.entry(name).encoding ? input.parts(name) : input.rows(name);
  const outgoing = (stored: StoredTensor): OutgoingTensor => ({
    ...stored,
    rows: () => stored.from(contents.get(stored.owner) ?? unchanged(stored.owner)),
  });
  const { base } = layout;
  const stored = base ? [layeredTensors(layout, base)] : shardsOf(layout, maxShardBytes);
  const shards = stored.map((shard) => shard.map(outgoing));
  await writeModelFolder(session, input, { shards, config: writeConfig(layout) }, target, progress);
  if (base) await copyBase(baseFiles ?? baseFolderOf(input.folder) ?? input.folder, target);
  await shipLoader(layout, target);
}

/** Saves a revision of a checkpoint in an empty folder, and opens it. */
export async function savedRevision(
  session: Session,
  input: Checkpoint,
  revision: Revision,
  folder: string,
): Promise<Checkpoint> {
  await saveCheckpoint(session, input, revision, folder);
  return Checkpoint.open(folder);
}
