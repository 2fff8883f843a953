import { stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { Client } from "../api/client";
import type { Artifact, NewArtifact } from "../api/schemas";
import { DataFile } from "../compression/data/data-file";
import { formatBytes } from "../compression/evaluate/summary";
import { inspectModel } from "../compression/formats/inspect-model";
import { modelFiles } from "../compression/formats/model-files";
import { MASK_FILE } from "../compression/pruning/mask";
import { findFile, readJsonObject, type Folder } from "../compression/sources/folder";
import { localFolder } from "../compression/sources/local";
import type { SourceKind } from "../compression/sources/source";
import { digestOfFile } from "../platform/digest";
import { say } from "../platform/runtime/say";
import { printable } from "./output";

/** Checks what a path holds, so that nothing useless is sent. Gives its kind. */
export async function identify(path: string): Promise<SourceKind> {
  const folder = await localFolder(path);
  if (findFile(folder, MASK_FILE)) {
    await readJsonObject(folder, MASK_FILE);
    return "mask";
  }
  if ((await stat(path)).isDirectory()) {
    await inspectModel(folder);
    return "model";
  }
  await new DataFile(folder).measure();
  return "dataset";
}

async function filesToSend(folder: Folder, kind: SourceKind): Promise<Folder["files"]> {
  if (kind === "model") return modelFiles(folder);
  return kind === "mask" ? folder.files.filter(({ path }) => path === MASK_FILE) : folder.files;
}

/** Streams a file or folder to the gateway, but for the files that it already has. */
export async function upload(client: Client, path: string, kind: SourceKind): Promise<Artifact> {
  const folder = await localFolder(path);
  const root = (await stat(path)).isDirectory() ? path : dirname(path);
  const files: NewArtifact["files"] = [];
  for (const file of await filesToSend(folder, kind)) {
    const sha256 = await digestOfFile(join(root, file.path));
    if (!(await client.hasBlob(sha256))) {
      say(printable(`Uploading ${file.path} (${formatBytes(file.bytes)})`));
      const blob = await client.patiently(async () =>
        client.uploadBlob(await folder.read(file.path), sha256),
      );
      if (blob.sha256 !== sha256) throw new Error(`${file.path} changed on its way. Try again.`);
    }
    files.push({ path: file.path, sha256 });
  }
  return client.createArtifact({ kind, files });
}
