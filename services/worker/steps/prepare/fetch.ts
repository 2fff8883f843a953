/** Makes artifacts of what a job names on the hub. */
import { adapterFiles, modelFiles } from "../../../compression/checkpoint/model-files";
import { sum } from "../../../compression/numbers";
import type { Progress } from "../../../compression/progress";
import { hubFolder } from "../../../compression/sources/hub";
import {
  HubUnavailableError,
  TWO_WINDOWS_SECONDS,
} from "../../../compression/sources/hub-requests";
import { parseSource } from "../../../compression/sources/source";
import type { Artifact, ArtifactFile } from "../../../platform/artifacts";
import { WrongHashError } from "../../../platform/store/errors";
import type { StepContext } from "../../step-context";

/** Part of the cache key: raise it when a repository would give other files. */
const DOWNLOAD_VERSION = 1;
/** Progress is reported about this many times. */
const DOWNLOAD_REPORTS = 50;
/** After this long without the hub, the attempt fails, and the file that was arriving starts over. */
const OUTAGE_SECONDS = 60;

interface HubFiles {
  repository: string;
  revision: string;
  /** The files of a data set. A model's files need no list. */
  paths?: string[];
  isAdapter?: boolean;
}

async function download(
  context: StepContext,
  { repository, revision, paths, isAdapter }: HubFiles,
  progress: Progress,
): Promise<string> {
  const { storage, signal } = context;
  const kind = paths ? "dataset" : "model";
  const patience = {
    outageSeconds: OUTAGE_SECONDS,
    rateLimitSeconds: TWO_WINDOWS_SECONDS,
    onWait: context.warn,
    signal,
  };
  const folder = await hubFolder(
    { ...(await storage.hubAccess()), patience },
    repository,
    revision,
    kind,
  );
  const wanted = paths
    ? folder.files.filter(({ path }) => paths.includes(path))
    : await (isAdapter ? adapterFiles : modelFiles)(folder);
  const total = sum(wanted.map((file) => file.bytes));
  let [received, reported] = [0, 0];

  async function* watched(path: string): AsyncGenerator<Uint8Array> {
    for await (const chunk of await folder.read(path)) {
      signal.throwIfAborted();
      received += chunk.length;
      if (received - reported >= total / DOWNLOAD_REPORTS) {
        progress.report(received / total);
        reported = received;
      }
      yield chunk;
    }
  }

  const files: ArtifactFile[] = [];
  for (const { path, bytes, sha256 } of wanted) {
    if (sha256 && (await storage.has(sha256))) {
      received += bytes;
      files.push({ path, bytes, sha256 });
      continue;
    }
    const damaged = new HubUnavailableError(`${path} of ${repository} arrived damaged.`);
    const blob = await storage.put(watched(path), sha256).catch((error: unknown) => {
      throw error instanceof WrongHashError ? damaged : error;
    });
    if (blob.bytes !== bytes) throw damaged;
    await storage.keepUnpublished(blob.sha256);
    files.push({ path, ...blob });
  }
  const id = await storage.publish(isAdapter ? "adapter" : kind, repository, files);
  await storage.releaseUnpublished(files.map(({ sha256 }) => sha256));
  return id;
}

export async function fetchSource(
  context: StepContext,
  progress: Progress,
  name: string,
  { paths, isAdapter }: Pick<HubFiles, "paths" | "isAdapter"> = {},
): Promise<Artifact> {
  const { storage } = context;
  const source = parseSource(name);
  if (source.scheme === "artifact") return storage.artifact(source.id);
  if (source.scheme === "path") throw new Error("A plan names a path.");
  const files = {
    repository: source.repository,
    revision: source.revision,
    ...(paths && { paths }),
    ...(isAdapter && { isAdapter }),
  };
  const { value: id } = await storage.remember(
    { work: "download", version: DOWNLOAD_VERSION, ...files },
    () =>
      context.meter.time("download", () =>
        download(context, files, progress.part(0, 1, "downloading")),
      ),
    (made) => [made],
  );
  return storage.artifact(id);
}
