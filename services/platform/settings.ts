import { randomBytes } from "node:crypto";
import {
  existsSync,
  linkSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { homedir, totalmem } from "node:os";
import { dirname, join, resolve } from "node:path";
import { foreignEntry } from "./home-entries";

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

const HOME_MARK = "espalier-home.json";
const HOME_FORMAT = 1;

function isMarked(home: string): boolean {
  const path = join(home, HOME_MARK);
  if (!existsSync(path)) return false;
  const format = Number(/"format": *(\d+)/.exec(readFileSync(path, "utf8"))?.[1]);
  if (format === HOME_FORMAT) return true;
  throw new SettingError(
    format > HOME_FORMAT
      ? `The home ${home} has format ${format}, and this release reads up to ${HOME_FORMAT}. Upgrade Espalier.`
      : `${path} is not a home's mark. Move it away, or set ESPALIER_HOME to another folder.`,
  );
}

/** Refuses a folder where the user has something under a name that a home needs. It writes nothing. */
export function checkHome(home: string): void {
  if (isMarked(home)) return;
  const foreign = foreignEntry(home);
  // Another process may have marked the home meanwhile, and begun to fill it.
  if (!foreign || isMarked(home)) return;
  throw new SettingError(
    `${join(home, foreign)} was not made by Espalier, which needs that name in its home. ` +
      `Move it away, or set ESPALIER_HOME to another folder, such as ${join(home, "espalier")}.`,
  );
}

/** Renaming publishes the mark whole, and processes that start together all write the same. */
function markHome(home: string): void {
  const draft = join(home, `${HOME_MARK}.${randomBytes(8).toString("hex")}`);
  try {
    writeFileSync(draft, `{ "format": ${HOME_FORMAT} }\n`);
    renameSync(draft, join(home, HOME_MARK));
  } finally {
    rmSync(draft, { force: true });
  }
}

/** Makes the home if need be, for its owner alone, and marks it before anything else is written. */
export function openHome(): string {
  const home = homeFolder();
  try {
    mkdirSync(home, { recursive: true, mode: 0o700 });
    checkHome(home);
    if (!isMarked(home)) markHome(home);
  } catch (error) {
    if (error instanceof SettingError) throw error;
    const cause = (error as Error).message;
    throw new SettingError(
      `Cannot use ${home} (${cause}). Set ESPALIER_HOME to a writable folder.`,
    );
  }
  return home;
}

/** A secret that is made on first use, and kept in a file of the home. */
export function homeSecret(name: string, home: string): string {
  const path = join(home, name);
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
  if (process.env.ESPALIER_TOKEN) return process.env.ESPALIER_TOKEN;
  // A client that only reads its key needs no home that it can write to.
  const home = homeFolder();
  return homeSecret("token", existsSync(join(home, "token")) ? home : openHome());
}

export function requiredSetting(name: "DATABASE_URL" | "REDIS_URL"): string {
  const value = process.env[name];
  if (!value) {
    throw new SettingError(`Set ${name}, or use \`espalier up\`, which starts the servers itself.`);
  }
  return value;
}

/** A setting that is a number, or `fallback` if it is not set. */
function numberSetting(name: string, fallback: number): number {
  const text = process.env[name];
  if (!text) return fallback;
  if (!/^\d+(\.\d+)?$/.test(text)) {
    throw new SettingError(`${name} is "${text}". Give a number, such as ${fallback}.`);
  }
  return Number(text);
}

/** Such as `5GB` or `512MiB`, in bytes. Undefined for text that is no size. */
export function parseSize(text: string): number | undefined {
  const [, count, unit = "", isBinary] = /^(\d+(?:\.\d+)?) ?(?:([kmgt])(i)?)?b?$/i.exec(text) ?? [];
  const power = unit ? "kmgt".indexOf(unit.toLowerCase()) + 1 : 0;
  const bytes = Math.round(Number(count) * (isBinary ? 1024 : 1000) ** power);
  return bytes > 0 ? bytes : undefined;
}

export function sizeSetting(name: string): number | undefined {
  const text = process.env[name];
  if (!text) return undefined;
  const bytes = parseSize(text);
  if (!bytes) throw new SettingError(`${name} is "${text}". Give a size, such as 5GB.`);
  return bytes;
}

/** A GPU's, or else this machine's. Rounded down, so that machines of one size share a queue. */
export function deviceMemory(gpuBytes = 0): number {
  const bytes = gpuBytes || Math.min(totalmem(), process.constrainedMemory() || Infinity);
  return Math.floor(bytes / 1e8) * 1e8;
}

export interface S3Settings {
  endpoint: URL;
  /** The same server, as the users of download links reach it. */
  publicEndpoint: URL;
  bucket: string;
  region: string;
  accessKey: string;
  secretKey: string;
}

function endpointSetting(name: string, text: string): URL {
  const address = text.includes("://") ? text : `https://${text}`;
  const url = URL.canParse(address) ? new URL(address) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || url.href !== `${url.origin}/`) {
    throw new SettingError(`Write ${name} like https://s3.example.com:9000, with no path.`);
  }
  return url;
}

/** Undefined if files are kept in the home. */
export function s3Settings(): S3Settings | undefined {
  const names = ["S3_ENDPOINT", "S3_BUCKET", "S3_ACCESS_KEY", "S3_SECRET_KEY"];
  const [endpoint, bucket, accessKey, secretKey] = names.map((name) => process.env[name] ?? "");
  if (!endpoint && !bucket) return undefined;
  const missing = names.filter((name) => !process.env[name]);
  if (missing.length > 0) {
    throw new SettingError(`To keep files on S3, set ${missing.join(" and ")} too.`);
  }
  if (!/^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$/.test(bucket)) {
    throw new SettingError("S3_BUCKET takes 3 to 63 small letters, digits, dots and hyphens.");
  }
  const publicEndpoint = process.env.S3_PUBLIC_ENDPOINT || endpoint;
  return {
    endpoint: endpointSetting("S3_ENDPOINT", endpoint),
    publicEndpoint: endpointSetting("S3_PUBLIC_ENDPOINT", publicEndpoint),
    bucket,
    region: process.env.S3_REGION || "us-east-1",
    accessKey,
    secretKey,
  };
}

/** The settings that are numbers. Reading them all at once finds a wrong one at the start. */
export function tunables() {
  return {
    /** Undefined for all that the device has. */
    memoryBytes: sizeSetting("ESPALIER_MEMORY"),
    diskCacheBytes: sizeSetting("ESPALIER_DISK_CACHE") ?? 50e9,
    memberCacheBytes: sizeSetting("ESPALIER_MEMBER_CACHE") ?? 4e9,
    servingIdleSeconds: numberSetting("ESPALIER_SERVING_IDLE_SECONDS", 600),
    maxUploadBytes: sizeSetting("ESPALIER_MAX_UPLOAD") ?? 64 * 2 ** 30,
    requestsPerSecond: numberSetting("ESPALIER_RATE_LIMIT", 2000),
    maxStreams: numberSetting("ESPALIER_MAX_STREAMS", 1000),
    leaseSeconds: Math.max(1, numberSetting("ESPALIER_LEASE_SECONDS", 10)),
    saveSeconds: numberSetting("ESPALIER_SAVE_SECONDS", 5),
    stopSeconds: numberSetting("ESPALIER_STOP_SECONDS", 20),
  };
}

export type Tunables = Readonly<ReturnType<typeof tunables>>;
