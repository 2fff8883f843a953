import { randomBytes } from "node:crypto";
import { linkSync, mkdirSync, readFileSync, existsSync, rmSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join, resolve } from "node:path";

/** A flag or an environment variable is at fault. The message names the cause and the fix. */
export class SettingError extends Error {
  override readonly name = "SettingError";
}

export const PACKAGE_ROOT = dirname(require.resolve("espalier/package.json"));

/** The embedded stack's state: database, queue, store and logs. */
export function homeFolder(): string {
  return resolve(process.env.ESPALIER_HOME || join(homedir(), ".espalier"));
}

/** The Python environment and the compiled kernels, which homes share. */
export function cacheFolder(): string {
  const caches = process.env.XDG_CACHE_HOME || join(homedir(), ".cache");
  return resolve(process.env.ESPALIER_CACHE || join(caches, "espalier"));
}

/** Makes the home if need be, for its owner alone. */
export function openHome(): string {
  const home = homeFolder();
  try {
    mkdirSync(home, { recursive: true, mode: 0o700 });
  } catch (error) {
    const cause = (error as Error).message;
    throw new SettingError(
      `Cannot use ${home} (${cause}). Set ESPALIER_HOME to a writable folder.`,
    );
  }
  return home;
}

/** A secret that is made on first use, and kept in a file of the home. */
export function homeSecret(name: string): string {
  const path = join(openHome(), name);
  if (!existsSync(path)) {
    // Linking publishes the file whole, and fails if another process came first.
    const draft = `${path}.${process.pid}`;
    writeFileSync(draft, randomBytes(24).toString("hex"), { mode: 0o600 });
    try {
      linkSync(draft, path);
    } catch (error) {
      if (!existsSync(path)) throw error;
    } finally {
      rmSync(draft);
    }
  }
  return readFileSync(path, "utf8").trim();
}

export function adminToken(): string {
  return process.env.ESPALIER_TOKEN || homeSecret("token");
}

export function requiredSetting(name: "DATABASE_URL" | "REDIS_URL"): string {
  const value = process.env[name];
  if (!value) {
    throw new SettingError(`Set ${name}, or use \`espalier up\`, which starts the servers itself.`);
  }
  return value;
}

/** Better than keeping a user's files somewhere else than they asked. */
export function refuseUnsupportedSettings(): void {
  if (process.env.S3_BUCKET || process.env.S3_ENDPOINT) {
    throw new SettingError(
      "This release stores files in ESPALIER_HOME, and not on S3. Unset S3_ENDPOINT and S3_BUCKET.",
    );
  }
}
