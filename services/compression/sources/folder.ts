import { InputError } from "../errors";
import { joined } from "./bytes";
import { decodeBuffer } from "./decode";

export interface FolderFile {
  /** Relative, with forward slashes. */
  path: string;
  bytes: number;
  /** Where it is known without reading the file. */
  sha256?: string;
}

/** From `start` to `end`, both included, as in HTTP. */
export interface ByteRange {
  start: number;
  end: number;
}

/** Files to read, wherever they are: on disk, in the store or on the hub. */
export interface Folder {
  /** The source that names exactly these files: a hub name is pinned to its commit. */
  source: string;
  /** What people call an artifact. */
  name?: string;
  files: readonly FolderFile[];
  read(path: string, range?: ByteRange): Promise<AsyncIterable<Uint8Array>>;
}

const MAX_JSON_BYTES = 64 * 2 ** 20;

/** Remembers what was learnt of a folder for as long as its caller keeps that very object. */
export function oncePerFolder<T>(
  learn: (folder: Folder) => Promise<T>,
): (folder: Folder) => Promise<T> {
  const learnt = new WeakMap<Folder, Promise<T>>();
  return (folder) => {
    let result = learnt.get(folder);
    if (!result) {
      result = learn(folder);
      learnt.set(folder, result);
      result.catch(() => learnt.delete(folder));
    }
    return result;
  };
}

export function findFile(folder: Folder, path: string): FolderFile | undefined {
  return folder.files.find((file) => file.path === path);
}

export async function readBytes(
  folder: Folder,
  path: string,
  range?: ByteRange,
): Promise<Uint8Array<ArrayBuffer>> {
  const chunks: Uint8Array[] = [];
  for await (const chunk of await folder.read(path, range)) chunks.push(chunk);
  return joined(chunks);
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

export function parseJson(text: string, label: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new InputError(`${label} is not valid JSON (${(error as Error).message}). Mend it.`);
  }
}

export function parseJsonObject(text: string, label: string): Record<string, unknown> {
  const value = parseJson(text, label);
  if (!isObject(value)) throw new InputError(`${label} must be a JSON object, in braces.`);
  return value;
}

export async function readJsonText(folder: Folder, path: string): Promise<string> {
  const file = findFile(folder, path);
  if (!file) throw new InputError(`${folder.source} has no ${path}.`);
  if (file.bytes > MAX_JSON_BYTES) throw new InputError(`${path} is over the limit of 64 MiB.`);
  return decodeBuffer(await readBytes(folder, path), path);
}

export async function readJsonObject(
  folder: Folder,
  path: string,
): Promise<Record<string, unknown>> {
  return parseJsonObject(await readJsonText(folder, path), path);
}
