import { join } from "node:path";
import { allSettings, SettingError, type Settings } from "../settings";
import type { BlobStore } from "./blob-store";
import { Bucket } from "./bucket";
import { DiskCache } from "./disk-cache";
import { FolderStore } from "./folder-store";
import type { S3Settings } from "./s3-client";
import { S3Store } from "./s3-store";

const PLACE = ["S3_ENDPOINT", "S3_BUCKET"] as const;
const KEYS = ["S3_ACCESS_KEY", "S3_SECRET_KEY"] as const;

/** Gives undefined if files are kept in the home. */
export function s3Settings(settings: Settings): S3Settings | undefined {
  if (!settings.S3_ENDPOINT && !settings.S3_BUCKET) return undefined;
  // With neither key, the credentials are those of an AWS role or profile.
  const needed = KEYS.some((name) => settings[name]) ? [...PLACE, ...KEYS] : PLACE;
  const missing = needed.filter((name) => !settings[name]);
  if (missing.length === 0) return settings as S3Settings;
  throw new SettingError(`To keep files on S3, set ${missing.join(" and ")} too.`);
}

/** Opens the bucket that the environment names, or else a folder in the home. */
export function openStore(home: string, scratch: string, settings = allSettings()): BlobStore {
  const s3 = s3Settings(settings);
  if (!s3) return new FolderStore(join(home, "store"), scratch);
  const cache = new DiskCache(join(home, "disk-cache"), scratch, settings.ESPALIER_DISK_CACHE);
  return new S3Store(new Bucket(s3), cache, scratch);
}
