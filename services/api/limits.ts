/** What an artifact may hold. A client checks this before it reads or sends anything. */
import { MAX_DATA_FILE_BYTES } from "../compression/data/limits";
import { formatBytes } from "../compression/quantities";
import { ApiError } from "./errors";
import type { Limits } from "./schemas";
import { MAX_FILES, MAX_PATH_CHARACTERS } from "./values";

type Sized = { path: string; bytes: number };

/** The limits of a gateway whose largest file has `fileBytes`. */
export function limitsUnder(fileBytes: number): Limits {
  return { files: MAX_FILES, fileBytes, dataFileBytes: Math.min(fileBytes, MAX_DATA_FILE_BYTES) };
}

/** Says which limit the files are over, if any. */
export function breachOf(
  kind: string,
  files: readonly Sized[],
  limits: Limits,
): string | undefined {
  const isData = kind === "dataset";
  if (files.length > limits.files) {
    const fix = isData ? "Join them, such as into one JSONL file." : "Save larger shards.";
    return `There are ${files.length} files, and the limit is ${limits.files}. ${fix}`;
  }
  const long = files.find(({ path }) => [...path].length > MAX_PATH_CHARACTERS);
  if (long) return `The path ${long.path} is over ${MAX_PATH_CHARACTERS} characters. Shorten it.`;

  const most = isData ? limits.dataFileBytes : limits.fileBytes;
  const large = files.find(({ bytes }) => bytes > most);
  if (!large) return undefined;
  const fix = isData ? "Give a sample of it." : "Save the model in smaller shards.";
  return `${large.path} is over the limit: a file may have at most ${formatBytes(most)}. ${fix}`;
}

/** Throws the refusal that the gateway would give later. */
export function checkLimits(kind: string, files: readonly Sized[], limits: Limits): void {
  const detail = breachOf(kind, files, limits);
  if (detail)
    throw new ApiError({ type: "about:blank", title: "Payload Too Large", status: 413, detail });
}
