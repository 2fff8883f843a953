import { datasetInfo, HubApiError, listFiles, modelInfo } from "@huggingface/hub";
import { resuming } from "./resume";
import { InputError } from "../errors";
import type { ByteRange, Folder, FolderFile } from "./folder";
import { askHub, BRIEF, type HubPatience, HubUnavailableError, patiently } from "./hub-requests";

export interface HubAccess {
  /** The hub's address, or a mirror's. */
  url: string;
  /** An empty token reads only public repositories. */
  token: string;
  patience?: HubPatience;
}

const LOOKUP_TIMEOUT_MS = 30_000;
const MAX_FILES = 100_000;

function explain(error: unknown, name: string, hubUrl: string): Error {
  if (error instanceof InputError || error instanceof HubUnavailableError) return error;
  if (error instanceof HubApiError && [400, 401, 403, 404].includes(error.statusCode)) {
    return new InputError(
      `The hub did not serve ${name} (HTTP ${error.statusCode}). Check the name and revision; ` +
        "if it is private or gated, accept its terms on the hub and set HF_TOKEN where Espalier runs. " +
        "A project other than the default one needs `espalier hub-token set`.",
    );
  }
  // `fetch` says only that it failed, and keeps the reason in the cause.
  const { message, code } = ((error as Error).cause ?? error) as NodeJS.ErrnoException;
  return new HubUnavailableError(`Could not read ${name} from ${hubUrl} (${message || code}).`);
}

/** A model or a data set on the Hugging Face hub. */
export async function hubFolder(
  { url: hubUrl, token, patience = BRIEF }: HubAccess,
  repository: string,
  revision: string,
  type: "model" | "dataset" = "model",
): Promise<Folder> {
  const authorization: Record<string, string> = token ? { authorization: `Bearer ${token}` } : {};
  const { signal } = patience;

  /** Each page of a listing is retried alone, so that a rate limit costs no earlier page. */
  const lookUp: typeof fetch = (url, init) =>
    patiently(async () => {
      const timeout = AbortSignal.timeout(LOOKUP_TIMEOUT_MS);
      const ended = AbortSignal.any([timeout, ...(signal ? [signal] : [])]);
      try {
        const response = await askHub(url as string, {
          ...init,
          headers: authorization,
          signal: ended,
        });
        return new Response(await response.arrayBuffer(), response);
      } catch (error) {
        throw explain(error, `${repository}@${revision}`, hubUrl);
      }
    }, patience);
  const hub = { hubUrl, fetch: lookUp };

  const files: FolderFile[] = [];
  let commit: string;
  try {
    const lookup = { ...hub, name: repository, revision, additionalFields: ["sha" as const] };
    commit = (type === "model" ? await modelInfo(lookup) : await datasetInfo(lookup)).sha;
    if (!/^\w+$/.test(commit ?? "")) throw new Error("it names no commit");
    const repo = { type, name: repository };
    for await (const entry of listFiles({ ...hub, repo, revision: commit, recursive: true })) {
      if (entry.type !== "file") continue;
      if (files.push({ path: entry.path, bytes: entry.size, sha256: entry.lfs?.oid }) > MAX_FILES) {
        throw new InputError(
          `${repository} is over the limit of ${MAX_FILES} files. Download a part, and give that.`,
        );
      }
    }
  } catch (error) {
    throw explain(error, `${repository}@${revision}`, hubUrl);
  }

  async function request(path: string, range?: ByteRange): Promise<AsyncIterable<Uint8Array>> {
    const encodedPath = path.split("/").map(encodeURIComponent).join("/");
    const url = `${hubUrl}/${type === "dataset" ? "datasets/" : ""}${repository}/resolve/${commit}/${encodedPath}`;
    const headers = {
      ...authorization,
      ...(range && { range: `bytes=${range.start}-${range.end}` }),
    };
    const response = await askHub(url, { headers, signal });
    if (response.body && response.status === (range ? 206 : 200)) return response.body;
    await response.body?.cancel();
    throw new HubApiError(url, response.status, undefined, `HTTP ${response.status}`);
  }

  /** A shard can be many gigabytes, so a broken download goes on from where it was. */
  function read(path: string, range?: ByteRange): Promise<AsyncIterable<Uint8Array>> {
    const end = range?.end ?? (files.find((file) => file.path === path)?.bytes ?? 0) - 1;
    let start = range?.start ?? 0;
    async function* rest(): AsyncGenerator<Uint8Array, void> {
      if (start > 0 && start > end) return;
      try {
        for await (const chunk of await request(path, start > 0 ? { start, end } : range)) {
          start += chunk.length;
          yield chunk;
        }
      } catch (error) {
        throw explain(error, `${path} of ${repository}`, hubUrl);
      }
    }
    return Promise.resolve(resuming(rest, (attempt) => patiently(attempt, patience)));
  }

  return { source: `hf:${repository}@${commit}`, files, read };
}
