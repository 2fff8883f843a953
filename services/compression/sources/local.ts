import { createReadStream } from "node:fs";
import { readdir, realpath, stat } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { InputError } from "../errors";
import { clamp } from "../numbers";
import type { Folder, FolderFile } from "./folder";

/** Deep enough for a data set's subsets, splits and partitions. */
const MAX_DEPTH = 10;

/** `outer` has the real paths of the folders that this one is in, which a link may lead back to. */
async function listFiles(root: string, prefix = "", outer: string[] = []): Promise<FolderFile[]> {
  const real = await realpath(join(root, prefix));
  if (outer.includes(real) || outer.length === MAX_DEPTH) return [];
  const names = (await readdir(real)).filter((name) => !name.startsWith(".")).sort();
  // Follows links, of which the hub's cache is made. A dangling one is no file.
  const stats = await Promise.all(
    names.map((name) => stat(join(real, name)).catch(() => undefined)),
  );
  const files: FolderFile[] = [];
  for (const [index, found] of stats.entries()) {
    const path = prefix + names[index];
    if (found?.isFile()) files.push({ path, bytes: found.size });
    if (found?.isDirectory()) files.push(...(await listFiles(root, `${path}/`, [...outer, real])));
  }
  return files;
}

/** A folder on this machine. A file is read as a folder that holds nothing else. */
export async function localFolder(path: string): Promise<Folder> {
  const found = await stat(path).catch(() => undefined);
  if (!found) {
    throw new InputError(
      `${path} does not exist. A path is relative to the recipe; a hub model is hf:OWNER/NAME.`,
    );
  }
  const root = found.isDirectory() ? path : dirname(path);
  const files =
    root === path ? await listFiles(root) : [{ path: basename(path), bytes: found.size }];
  const sizes = new Map(files.map((file) => [file.path, file.bytes]));
  return {
    source: path,
    files,
    read(file, range) {
      // Each read allocates a buffer of this size, which is costly for thousands of small files.
      const highWaterMark = clamp(sizes.get(file) ?? Infinity, 2 ** 12, 2 ** 20);
      return Promise.resolve(createReadStream(join(root, file), { ...range, highWaterMark }));
    },
  };
}
