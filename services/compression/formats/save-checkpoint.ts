import { copyFile, mkdir, readdir, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { sum } from "../numbers";
import { bytesOf } from "../tensor/dtype";
import type { Session } from "../tensor/session";
import type { Checkpoint } from "./checkpoint";
import type { Layout } from "./layout";
import { CONFIG_FILE, INDEX_FILE, sideFiles, WEIGHTS_FILE } from "./model-files";
import { shardsOf, type Content } from "./storage";
import { writeConfig } from "./stored-config";

const LOADER_FOLDER = join(
  require.resolve("espalier/package.json"),
  "../kernels/espalier_sidecar/loader",
);

/** A checkpoint as a stage leaves it. A tensor with no content here is taken from the input. */
export interface Revision {
  layout: Layout;
  contents: ReadonlyMap<string, Content>;
}

export function writeJson(path: string, value: unknown): Promise<void> {
  return writeFile(path, `${JSON.stringify(value, null, 2)}\n`);
}

/** Copies the loader into a folder, if stock classes cannot express its layout. Says whether. */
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

/** Writes a Hugging Face model folder, holding one shard in memory at a time. */
export async function saveCheckpoint(
  session: Session,
  input: Checkpoint,
  { layout, contents }: Revision,
  target: string,
  maxShardBytes?: number,
): Promise<void> {
  await mkdir(target, { recursive: true });
  const shards = shardsOf(layout, maxShardBytes);
  const weightMap: Record<string, string> = {};
  for (const [index, shard] of shards.entries()) {
    const file = shardName(index, shards.length);
    const owners = new Set(shard.map(({ owner }) => owner));
    const held = new Map(
      [...owners].map((name) => [name, contents.get(name) ?? input.content(name)]),
    );
    const tensors = shard.map((stored) => {
      weightMap[stored.name] = file;
      const content = held.get(stored.owner) as Content;
      return [stored.name, stored.from(content).cast(stored.type.dtype)] as const;
    });
    await session.save(join(target, file), new Map(tensors));
  }

  if (shards.length > 1) {
    const metadata = { total_size: sum(shards.flat().map(({ type }) => bytesOf(type))) };
    await writeJson(join(target, INDEX_FILE), { metadata, weight_map: weightMap });
  }
  await writeJson(join(target, CONFIG_FILE), writeConfig(layout));
  await shipLoader(layout, target);
  for (const { path } of sideFiles(input.folder)) {
    await mkdir(dirname(join(target, path)), { recursive: true });
    await copyFile(join(input.path, path), join(target, path));
  }
}
