import { datasetInfo, HubApiError, listFiles, modelInfo } from "@huggingface/hub";
import { readFile } from "node:fs/promises";
import { homedir } from "node:os";
import { join } from "node:path";
import { InputError } from "../errors";
import type { ByteRange, Folder, FolderFile } from "./folder";

/** The hub did not answer. Trying again later may help. */
export class HubUnavailableError extends Error {
  override readonly name = "HubUnavailableError";
}

const LOOKUP_TIMEOUT_MS = 30_000;
const MAX_FILES = 100_000;
/** How often in a row a download may break with nothing received. */
const MAX_BREAKS = 3;

function explain(error: unknown, name: string, hubUrl: string): Error {
  if (error instanceof InputError) return error;
  if (error instanceof HubApiError && [400, 401, 403, 404].includes(error.statusCode)) {
    return new InputError(
      `The hub did not serve ${name} (HTTP ${error.statusCode}). Check the name and revision; ` +
        "if it is private or gated, accept its terms on the hub and set HF_TOKEN where Espalier runs.",
    );
  }
  const cause = error instanceof Error ? error.message : String(error);
  return new HubUnavailableError(`Could not read ${name} from ${hubUrl}: ${cause}`);
}

/** As the hub's own client finds it: in the environment, or where `hf auth login` saved it. */
async function hubToken(): Promise<string> {
  const { HF_TOKEN, HF_TOKEN_PATH, HF_HOME, XDG_CACHE_HOME } = process.env;
  const home = HF_HOME || join(XDG_CACHE_HOME || join(homedir(), ".cache"), "huggingface");
  const token =
    HF_TOKEN || (await readFile(HF_TOKEN_PATH || join(home, "token"), "utf8").catch(() => ""));
  return token.trim();
}

/** A model or a data set on the Hugging Face hub, or on the mirror that HF_ENDPOINT names. */
export async function hubFolder(
  repository: string,
  revision: string,
  type: "model" | "dataset" = "model",
): Promise<Folder> {
  const hubUrl = (process.env.HF_ENDPOINT || "https://huggingface.co").replace(/\/+$/, "");
  const token = await hubToken();
  const authorization: Record<string, string> = token ? { authorization: `Bearer ${token}` } : {};

  const lookUp: typeof fetch = (url, init) =>
    fetch(url, { ...init, headers: authorization, signal: AbortSignal.timeout(LOOKUP_TIMEOUT_MS) });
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
    try {
      const response = await fetch(url, { headers });
      if (response.body && response.status === (range ? 206 : 200)) return response.body;
      await response.body?.cancel();
      throw new HubApiError(url, response.status, undefined, `HTTP ${response.status}`);
    } catch (error) {
      throw explain(error, `${path} of ${repository}`, hubUrl);
    }
  }

  /** Goes on from where it was if the connection breaks, since a shard can be many gigabytes. */
  async function* resumed(
    first: AsyncIterable<Uint8Array>,
    path: string,
    { start, end }: ByteRange,
  ): AsyncGenerator<Uint8Array> {
    for (let [body, breaks] = [first, 0]; ; body = await request(path, { start, end })) {
      try {
        for await (const chunk of body) {
          [start, breaks] = [start + chunk.length, 0];
          yield chunk;
        }
        return;
      } catch (error) {
        if (start > end) return;
        if (++breaks >= MAX_BREAKS) throw explain(error, `${path} of ${repository}`, hubUrl);
      }
    }
  }

  async function read(path: string, range?: ByteRange): Promise<AsyncIterable<Uint8Array>> {
    const size = files.find((file) => file.path === path)?.bytes ?? 0;
    return resumed(await request(path, range), path, range ?? { start: 0, end: size - 1 });
  }

  return { source: `hf:${repository}@${commit}`, files, read };
}
