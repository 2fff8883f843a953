import { join } from "node:path";
import { s3Settings, tunables } from "../settings";
import type { BlobStore } from "./blob-store";
import { Bucket } from "./bucket";
import { DiskCache } from "./disk-cache";
import { FolderStore } from "./folder-store";
import { S3Store } from "./s3-store";

/** The bucket that the environment names, or else a folder in the home. */
export function openStore(home: string, scratch: string): BlobStore {
  const s3 = s3Settings();
  if (!s3) return new FolderStore(join(home, "store"), scratch);
  const cache = new DiskCache(join(home, "disk-cache"), scratch, tunables().diskCacheBytes);
  return new S3Store(new Bucket(s3), cache, scratch);
}
