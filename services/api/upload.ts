/** Sends files in parts, so that an upload which was broken off goes on where it stopped. */
import type { NewArtifact, Upload, UploadState } from "./schemas";
import { newSha256 } from "./sha256";
import { BATCH } from "./values";

export interface UploadFile {
  /** The path within the artifact, with forward slashes. */
  path: string;
  bytes: number;
  /** Reads from `start`, up to but not including `end`. */
  read(start: number, end: number): Promise<Uint8Array<ArrayBuffer>>;
}

export interface TransferProgress {
  path: string;
  activity: "hashing" | "sending" | "joining" | "receiving";
  /** How much of the file the activity has finished. */
  done: number;
  bytes: number;
}

export interface UploadOptions {
  onProgress?: (progress: TransferProgress) => void;
  signal?: AbortSignal;
  /** What a broken connection can lose. Default: 16 MiB. */
  partBytes?: number;
}

/** The part of the client that an upload uses. */
interface UploadClient {
  patiently<T>(request: () => Promise<T>): Promise<T>;
  advanceUpload(upload: Upload, signal?: AbortSignal): Promise<UploadState>;
  uploadBlob(part: Uint8Array<ArrayBuffer>, sha256: string, signal?: AbortSignal): Promise<unknown>;
  missingBlobs(hashes: string[], signal?: AbortSignal): Promise<string[]>;
  uploadBlobs(contents: Uint8Array<ArrayBuffer>[], signal?: AbortSignal): Promise<unknown>;
}

/** The most parts that the gateway joins. */
const MAX_PARTS = 10_000;
const PART_BYTES = 16 * 2 ** 20;
/** Another upload with a part in common may take it away, but not time after time. */
const MAX_ROUNDS = 3;
/** Up to this size, requests of its own would cost more than the file. */
const SMALL_BYTES = 2 ** 18;

class FileUpload {
  private readonly spans: [start: number, end: number][] = [];

  constructor(
    private readonly client: UploadClient,
    private readonly file: UploadFile,
    private readonly options: UploadOptions,
  ) {
    const size = Math.max(options.partBytes ?? PART_BYTES, Math.ceil(file.bytes / MAX_PARTS));
    for (let start = 0; start === 0 || start < file.bytes; start += size) {
      this.spans.push([start, Math.min(start + size, file.bytes)]);
    }
  }

  private report(activity: TransferProgress["activity"], done: number): void {
    const { path, bytes } = this.file;
    this.options.signal?.throwIfAborted();
    this.options.onProgress?.({ path, activity, done, bytes });
  }

  private async measure(): Promise<Upload> {
    const whole = await newSha256();
    const parts: string[] = [];
    for (const [start, end] of this.spans) {
      this.report("hashing", start);
      const content = await this.file.read(start, end);
      whole.update(content);
      if (this.spans.length === 1) continue;
      const part = await newSha256();
      part.update(content);
      parts.push(part.digest("hex"));
    }
    return {
      sha256: whole.digest("hex"),
      bytes: this.file.bytes,
      ...(parts.length > 0 && { parts }),
    };
  }

  private async sendParts(hashes: string[], missing: Set<string>): Promise<void> {
    const { client, file, options } = this;
    for (const [index, [start, end]] of this.spans.entries()) {
      if (!missing.delete(hashes[index])) continue;
      this.report("sending", start);
      const content = await file.read(start, end);
      await client.patiently(() => client.uploadBlob(content, hashes[index], options.signal));
    }
    this.report(hashes.length > 1 ? "joining" : "sending", file.bytes);
  }

  /** Gives the file's hash, once the gateway has checked what it holds against it. */
  async run(): Promise<string> {
    const upload = await this.measure();
    for (let rounds = 0; rounds <= MAX_ROUNDS;) {
      const { state, missing } = await this.client.advanceUpload(upload, this.options.signal);
      if (state === "complete") return upload.sha256;
      if (state === "joining") continue;
      await this.sendParts(upload.parts ?? [upload.sha256], new Set(missing));
      rounds++;
    }
    throw new Error(`The gateway keeps losing parts of ${this.file.path}. Check its store.`);
  }
}

function batchesOf(files: readonly UploadFile[]): UploadFile[][] {
  const batches: UploadFile[][] = [];
  let room = -1;
  for (const file of files) {
    if (file.bytes > room || batches.at(-1)?.length === BATCH.files) {
      batches.push([]);
      room = BATCH.bytes;
    }
    batches[batches.length - 1].push(file);
    room -= file.bytes;
  }
  return batches;
}

/** Gives each file's hash. */
async function uploadBatch(
  client: UploadClient,
  files: readonly UploadFile[],
  { signal, onProgress }: UploadOptions,
): Promise<string[]> {
  signal?.throwIfAborted();
  const contents = await Promise.all(files.map((file) => file.read(0, file.bytes)));
  const hashes: string[] = [];
  for (const content of contents) {
    const hash = await newSha256();
    hash.update(content);
    hashes.push(hash.digest("hex"));
  }
  const missing = new Set(await client.missingBlobs(hashes, signal));
  const unsent = contents.filter((_, at) => missing.delete(hashes[at]));
  if (unsent.length > 0) await client.uploadBlobs(unsent, signal);
  for (const { path, bytes } of files)
    onProgress?.({ path, activity: "sending", done: bytes, bytes });
  return hashes;
}

export async function uploadFiles(
  client: UploadClient,
  files: readonly UploadFile[],
  options: UploadOptions,
): Promise<NewArtifact["files"]> {
  const isSmall = ({ bytes }: UploadFile): boolean => bytes <= SMALL_BYTES;
  const sent: NewArtifact["files"] = [];
  for (const batch of batchesOf(files.filter(isSmall))) {
    const hashes = await uploadBatch(client, batch, options);
    sent.push(...batch.map(({ path }, at) => ({ path, sha256: hashes[at] })));
  }
  for (const file of files.filter((one) => !isSmall(one))) {
    sent.push({ path: file.path, sha256: await new FileUpload(client, file, options).run() });
  }
  return sent;
}

/** A browser's File or any other Blob, as a file to upload. */
export function fileOf(path: string, content: Blob): UploadFile {
  return {
    path,
    bytes: content.size,
    read: async (start, end) => new Uint8Array(await content.slice(start, end).arrayBuffer()),
  };
}
