import { HubApiError, listFiles, modelInfo } from "@huggingface/hub";
import { InputError } from "../errors";
import type { ByteRange, Folder, FolderFile } from "./folder";

/** The hub did not answer. Trying again later may help. */
export class HubUnavailableError extends Error {
  override readonly name = "HubUnavailableError";
}

const LOOKUP_TIMEOUT_MS = 30_000;

function explain(error: unknown, name: string, hubUrl: string): Error {
  if (error instanceof HubApiError && [400, 401, 403, 404].includes(error.statusCode)) {
    return new InputError(
      `The hub did not serve ${name} (HTTP ${error.statusCode}). Check the name and revision; ` +
        "for a private or gated model, set HF_TOKEN where Espalier runs.",
    );
  }
  const cause = error instanceof Error ? error.message : String(error);
  return new HubUnavailableError(`Could not read ${name} from ${hubUrl}: ${cause}`);
}

/** A model on the Hugging Face hub, or on the mirror that HF_ENDPOINT names. */
export async function hubFolder(repository: string, revision: string): Promise<Folder> {
  const hubUrl = (process.env.HF_ENDPOINT || "https://huggingface.co").replace(/\/+$/, "");
  const token = process.env.HF_TOKEN;
  const authorization: Record<string, string> = token ? { authorization: `Bearer ${token}` } : {};

  const lookUp: typeof fetch = (url, init) =>
    fetch(url, { ...init, headers: authorization, signal: AbortSignal.timeout(LOOKUP_TIMEOUT_MS) });
  const hub = { hubUrl, fetch: lookUp };

  const files: FolderFile[] = [];
  let commit: string;
  try {
    const info = await modelInfo({ ...hub, name: repository, revision, additionalFields: ["sha"] });
    commit = info.sha;
    const entries = listFiles({ ...hub, repo: repository, revision: commit, recursive: true });
    for await (const entry of entries) {
      if (entry.type === "file")
        files.push({ path: entry.path, bytes: entry.size, sha256: entry.lfs?.oid });
    }
  } catch (error) {
    throw explain(error, `${repository}@${revision}`, hubUrl);
  }

  async function read(path: string, range?: ByteRange): Promise<AsyncIterable<Uint8Array>> {
    const encodedPath = path.split("/").map(encodeURIComponent).join("/");
    const url = `${hubUrl}/${repository}/resolve/${commit}/${encodedPath}`;
    const headers = {
      ...authorization,
      ...(range && { range: `bytes=${range.start}-${range.end}` }),
    };
    try {
      const response = await fetch(url, { headers });
      if (response.body && response.status === (range ? 206 : 200)) return response.body;
      await response.body?.cancel();
      throw new HubApiError(url, response.status, undefined, `HTTP ${response.status}`);
    } catch (error) {
      throw explain(error, `${path} of ${repository}`, hubUrl);
    }
  }

  return { source: `hf:${repository}@${commit}`, files, read };
}
