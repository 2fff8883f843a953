import { existsSync } from "node:fs";
import { mkdir, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { digestOf } from "../digest";
import { waitForLock } from "../lock";
import { cacheFolder } from "../settings";
import { say } from "./say";

/**
 * Gives the folder in the cache that `build` fills from these inputs. It runs once, even between
 * processes, and again from nothing if it was cut short.
 */
export async function buildOnce(
  name: string,
  inputs: object,
  build: (folder: string) => Promise<void>,
): Promise<string> {
  const key = digestOf({ inputs, platform: process.platform, arch: process.arch }).slice(0, 12);
  const folder = join(cacheFolder(), `${name}-${key}`);
  const marker = join(folder, ".complete");
  if (existsSync(marker)) return folder;

  await mkdir(cacheFolder(), { recursive: true });
  const unlock = await waitForLock(folder, () =>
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
    await unlock();
  }
  return folder;
}
