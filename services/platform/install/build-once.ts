import { existsSync } from "node:fs";
import { mkdir, rm, writeFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { setting } from "../settings";
import { userCaches } from "../home";
import { digestOf } from "../digest";
import { waitForLock } from "../lock";
import { say } from "../say";

const MARKER = ".complete";

/** The Python environment and the compiled kernels, which homes share. */
export function cacheFolder(): string {
  return resolve(setting("ESPALIER_CACHE") ?? join(userCaches(), "espalier"));
}

function folderFor(name: string, inputs: object): string {
  const key = digestOf({ inputs, platform: process.platform, arch: process.arch }).slice(0, 12);
  return join(cacheFolder(), `${name}-${key}`);
}

export function isBuilt(name: string, inputs: object): boolean {
  return existsSync(join(folderFor(name, inputs), MARKER));
}

/**
 * Gives the folder in the cache that `build` fills from these inputs. `build` runs once, even between
 * processes, and again from nothing if it was cut short.
 */
export async function buildOnce(
  name: string,
  inputs: object,
  build: (folder: string) => Promise<void>,
): Promise<string> {
  const folder = folderFor(name, inputs);
  const marker = join(folder, MARKER);
  if (existsSync(marker)) return folder;

  await mkdir(cacheFolder(), { recursive: true });
  const unlock = await waitForLock(`${folder}.building`, () =>
    say(`Waiting for another process to set up ${name}...`),
  );
  try {
    if (!existsSync(marker)) {
      await rm(folder, { recursive: true, force: true });
      await mkdir(folder);
      await build(folder);
      await writeFile(marker, "");
    }
  } finally {
    unlock();
  }
  return folder;
}
