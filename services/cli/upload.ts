import { stat } from "node:fs/promises";
import { basename } from "node:path";
import type { Artifact, Client, Limits, UploadFile } from "../api";
import { breachOf, limitsUnder } from "../api/limits";
import { MASK_FILE } from "../compression/algorithms/pruning/channel-mask";
import { inspectModel } from "../compression/checkpoint/inspect-model";
import { adapterFiles, isAdapterFolder, modelFiles } from "../compression/checkpoint/model-files";
import { readPeftHeaders } from "../compression/checkpoint/peft-config";
import { DataFile } from "../compression/data/data-file";
import { dataFilesIn, datasetFiles, otherFilesWarning } from "../compression/data/splits";
import { InputError } from "../compression/errors";
import { findFile, type Folder, readBytes, readJsonObject } from "../compression/sources/folder";
import { localFolder } from "../compression/sources/local";
import type { SourceKind } from "../compression/sources/source";
import { setting } from "../platform/settings";
import { printable, warningLines } from "./output";
import { withTransferBar } from "./transfer-progress";

/** Checks what a path holds, so that nothing useless is sent. Gives its kind. */
export async function identify(path: string): Promise<SourceKind> {
  const folder = await localFolder(path);
  if (findFile(folder, MASK_FILE)) {
    await readJsonObject(folder, MASK_FILE);
    return "mask";
  }
  if (isAdapterFolder(folder)) {
    await readPeftHeaders(folder);
    return "adapter";
  }
  if (!(await stat(path)).isDirectory()) {
    await new DataFile(folder).check();
    return "dataset";
  }
  const hasModelFiles = folder.files.some((file) =>
    /^config\.json$|tokenizer|\.(safetensors|bin)$/.test(file.path),
  );
  if (!hasModelFiles && dataFilesIn(folder).length > 0) return "dataset";
  await inspectModel(folder);
  return "model";
}

export async function filesToSend(folder: Folder, kind: SourceKind): Promise<Folder["files"]> {
  if (kind === "model") return modelFiles(folder);
  if (kind === "adapter") return adapterFiles(folder);
  return kind === "mask"
    ? folder.files.filter(({ path }) => path === MASK_FILE)
    : datasetFiles(folder);
}

/** What is known before a gateway is asked. One that runs here takes its limit from this environment. */
function localLimits(): Limits {
  return limitsUnder(setting("ESPALIER_URL") ? Infinity : setting("ESPALIER_MAX_UPLOAD"));
}

/** Refuses what is too large from its listing alone. */
export async function checkSize(
  path: string,
  kind: SourceKind,
  limits = localLimits(),
): Promise<void> {
  const breach = breachOf(kind, await filesToSend(await localFolder(path), kind), limits);
  if (breach) throw new InputError(breach);
}

/** Sends a file or folder to the gateway, but for the parts that it has already. */
export async function upload(
  client: Client,
  path: string,
  kind: SourceKind,
  signal?: AbortSignal,
): Promise<Artifact> {
  const folder = await localFolder(path);
  const files = (await filesToSend(folder, kind)).map((file): UploadFile => ({
    ...file,
    read: async (start, end) =>
      end > start ? readBytes(folder, file.path, { start, end: end - 1 }) : new Uint8Array(),
  }));
  const warning = kind === "dataset" ? otherFilesWarning(folder) : undefined;
  if (warning) process.stderr.write(`${printable(warningLines([warning]).join("\n"))}\n`);
  const name = printable(basename(path)).replaceAll("\n", " ");
  return withTransferBar(
    (onProgress) => client.upload({ kind, name, files }, { onProgress, signal }),
    signal,
  );
}
