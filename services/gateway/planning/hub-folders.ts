/** Keeps what planning has read of the hub, so that an edit to a recipe does not spend its allowance again. */
import { LRUCache } from "lru-cache";
import { Readable } from "node:stream";
import { findFile, type Folder, readBytes } from "../../compression/sources/folder";
import type { HubAccess } from "../../compression/sources/hub";
import { openSource } from "../../compression/sources/open";
import type { SourceKind } from "../../compression/sources/source";
import { digestOf } from "../../platform/digest";

/** How long a plan may take a branch to be where it last was. */
const BRANCH_MS = 60_000;
const LARGEST_KEPT_BYTES = 16 * 2 ** 20;

const byName = new LRUCache<string, Folder>({ max: 256, ttl: BRANCH_MS });
const byCommit = new LRUCache<string, Folder>({ max: 64 });
const contents = new LRUCache<string, Uint8Array>({
  maxSize: 4 * LARGEST_KEPT_BYTES,
  sizeCalculation: ({ length }) => length + 1,
});

function keepingSmallReads(folder: Folder, folderKey: string): Folder {
  const read: Folder["read"] = async (path, range) => {
    const bytes = range ? range.end - range.start + 1 : findFile(folder, path)?.bytes;
    if (bytes === undefined || bytes > LARGEST_KEPT_BYTES) return folder.read(path, range);
    const key = digestOf({ folderKey, path, range });
    const content = contents.get(key) ?? (await readBytes(folder, path, range));
    contents.set(key, content);
    // A reader may change its chunks.
    return Readable.from([content.slice()]);
  };
  return { ...folder, read };
}

/** With `isCurrent`, the hub is asked where a branch is now, and whether the token may still see it. */
export async function openOnHub(
  hub: HubAccess,
  source: string,
  kind: SourceKind,
  isCurrent = false,
): Promise<Folder> {
  // The token is in every key, so nothing that one token read is given to another.
  const keyOf = (name: string): string => digestOf({ token: hub.token, kind, name });
  const known = isCurrent ? undefined : byName.get(keyOf(source));
  if (known) return known;

  const opened = await openSource(source, kind, { hub });
  const key = keyOf(opened.source);
  const folder = byCommit.get(key) ?? keepingSmallReads(opened, key);
  byCommit.set(key, folder);
  byName.set(keyOf(source), folder);
  return folder;
}
