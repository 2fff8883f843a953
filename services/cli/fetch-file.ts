/** Downloads one file, going on from whatever an earlier try has left. */
import { lstat, mkdir, rm, writeFile } from "node:fs/promises";
import { dirname } from "node:path";
import {
  type Artifact,
  type Client,
  type Problem,
  type TransferProgress,
  UnreachableError,
} from "../api";
import { formatBytes } from "../compression/quantities";
import { resuming } from "../compression/sources/resume";
import { digestOfFile } from "../platform/digest";
import { isOutOfSpace } from "../platform/store/errors";

type RemoteFile = Artifact["files"][number];

interface FetchOptions {
  onProgress?: (progress: TransferProgress) => void;
  signal?: AbortSignal;
}

async function* contentFrom(start: number, { path, url }: RemoteFile): AsyncGenerator<Uint8Array> {
  let response: Response;
  try {
    response = await fetch(url, { headers: start > 0 ? { range: `bytes=${start}-` } : {} });
    // A server may ignore the range, and send the whole file.
    let unwanted = response.status === 206 ? 0 : start;
    for await (const chunk of ((response.ok && response.body) || []) as AsyncIterable<Uint8Array>) {
      if (chunk.length > unwanted) yield chunk.subarray(unwanted);
      unwanted = Math.max(0, unwanted - chunk.length);
    }
  } catch (error) {
    const { message } = ((error as Error).cause ?? error) as Error;
    throw new UnreachableError(`Cannot download ${path} from ${new URL(url).origin} (${message}).`);
  }
  if (response.ok) return;
  if (response.status === 410) {
    throw new Error(`Cannot download ${path}. ${((await response.json()) as Problem).detail}`);
  }
  const failure = `Downloading ${path} failed with HTTP ${response.status}.`;
  const mayPass = response.status >= 500 || response.status === 429;
  throw mayPass ? new UnreachableError(failure) : new Error(failure);
}

export async function fetchFile(
  client: Client,
  { id, files }: Artifact,
  path: string,
  target: string,
  { onProgress, signal }: FetchOptions = {},
): Promise<void> {
  const fileAmong = (all: RemoteFile[]) => all.find((file) => file.path === path) as RemoteFile;
  const { bytes, sha256 } = fileAmong(files);
  let done = 0;
  async function* rest(): AsyncGenerator<Uint8Array, void> {
    if (done >= bytes) return;
    // Links expire, so each try gets a new one.
    for await (const chunk of contentFrom(done, fileAmong((await client.artifact(id)).files))) {
      done += chunk.length;
      onProgress?.({ path, activity: "receiving", done, bytes });
      yield chunk;
    }
  }

  await mkdir(dirname(target), { recursive: true });
  const found = await lstat(target).catch(() => undefined);
  const kept = found?.isFile() && found.size <= bytes ? found.size : 0;
  // What was kept may be of another file, and then the whole file comes again.
  for (done of new Set([kept, 0])) {
    if (done === 0) await rm(target, { force: true });
    const content = resuming(rest, (attempt) => client.patiently(attempt));
    await writeFile(target, content, { flag: "a", signal }).catch((error: unknown) => {
      if (!isOutOfSpace(error)) throw error;
      throw new Error(
        `The disk is full, with no room for ${path} (${formatBytes(bytes)}) in ${dirname(target)}. ` +
          "Make room, and `espalier pull` with the same --out goes on from here.",
      );
    });
    if ((await digestOfFile(target)) === sha256) return;
  }
  await rm(target);
  throw new Error(`${path} does not match its hash: the stored file or its download is damaged.`);
}
