import { createReadStream } from "node:fs";
import { readdir, stat } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { InputError } from "../errors";
import type { Folder, FolderFile } from "./folder";

/** Deep enough for a data set's subsets and splits. */
const MAX_DEPTH = 3;

async function listFiles(root: string, prefix = "", depth = 1): Promise<FolderFile[]> {
  const files: FolderFile[] = [];
  for (const name of (await readdir(join(root, prefix))).sort()) {
    if (name.startsWith(".")) continue;
    const path = prefix + name;
    // Follows links, of which the hub's cache is made. A dangling one is no file.
    const found = await stat(join(root, path)).catch(() => undefined);
    if (found?.isFile()) files.push({ path, bytes: found.size });
    if (found?.isDirectory() && depth < MAX_DEPTH) {
      files.push(...(await listFiles(root, `${path}/`, depth + 1)));
    }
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
  return {
    source: path,
    files: root === path ? await listFiles(root) : [{ path: basename(path), bytes: found.size }],
    read: (file, range) =>
      Promise.resolve(createReadStream(join(root, file), { ...range, highWaterMark: 2 ** 20 })),
  };
}
