/** Downloads one file, going on from whatever an earlier try has left. */
import { createWriteStream } from "node:fs";
import { lstat, mkdir, rm } from "node:fs/promises";
import { dirname } from "node:path";
import { pipeline } from "node:stream/promises";
import { UnreachableError, type Artifact, type TransferProgress } from "../api";
import { digestOfFile } from "../platform/digest";

export type RemoteFile = Artifact["files"][number];

export interface FetchOptions {
  onProgress?: (progress: TransferProgress) => void;
  signal?: AbortSignal;
}

function unreachable({ path, url }: RemoteFile, error: unknown): UnreachableError {
  const { message } = ((error as Error).cause ?? error) as Error;
  return new UnreachableError(`Cannot download ${path} from ${new URL(url).origin} (${message}).`);
}

async function request(file: RemoteFile, from: number): Promise<Response> {
  const headers = from > 0 ? { range: `bytes=${from}-` } : undefined;
  const response = await fetch(file.url, { headers }).catch((error: unknown) => {
    throw unreachable(file, error);
  });
  if (response.ok) return response;
  const failure = `Downloading ${file.path} failed with HTTP ${response.status}.`;
  const isPassing = response.status >= 500 || response.status === 429;
  throw isPassing ? new UnreachableError(failure) : new Error(failure);
}

async function receive(
  file: RemoteFile,
  target: string,
  from: number,
  { onProgress, signal }: FetchOptions,
): Promise<void> {
  const { path, bytes } = file;
  const { status, body } = await request(file, from);
  // A server may ignore the range, and send it all.
  let done = status === 206 ? from : 0;
  const output = createWriteStream(target, { flags: done > 0 ? "a" : "w" });
  let breakage: Error | undefined;

  // It ends well even if the connection does not, so that all that has come is written.
  async function* content(): AsyncGenerator<Uint8Array> {
    try {
      for await (const chunk of (body ?? []) as AsyncIterable<Uint8Array>) {
        if (signal?.aborted) return;
        done += chunk.length;
        onProgress?.({ path, activity: "receiving", done, bytes });
        yield chunk;
      }
    } catch (error) {
      breakage = unreachable(file, error);
    }
  }
  await pipeline(content(), output);
  signal?.throwIfAborted();
  if (breakage) throw breakage;
}

export async function fetchFile(
  file: RemoteFile,
  target: string,
  options: FetchOptions,
): Promise<void> {
  await mkdir(dirname(target), { recursive: true });
  const found = await lstat(target).catch(() => undefined);
  const kept = found?.isFile() && found.size <= file.bytes ? found.size : 0;

  // What was kept may be of another file, and then it all comes again.
  for (const from of new Set([kept, 0])) {
    if (from === 0) await rm(target, { force: true });
    if (from === 0 || from < file.bytes) await receive(file, target, from, options);
    if ((await digestOfFile(target)) === file.sha256) return;
  }
  await rm(target);
  throw new Error(
    `${file.path} does not match its hash: the stored file or its download is damaged.`,
  );
}
