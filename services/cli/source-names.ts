/** Tells paths from the other things that a user may write for a source. A path that exists wins. */
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { parseSource } from "../compression/sources/source";

const ID = /^([0-9a-f]{16}|[0-9a-f]{24})$/;
const HUB_NAME = /^\w[\w.-]*\/\w[\w.-]*$/;

/** Makes a path absolute, and the id of a job or an artifact a source. */
export function sourceFrom(folder: string, text: string): string {
  if (parseSource(text).scheme !== "path") return text;
  const path = resolve(folder, text);
  return ID.test(text) && !existsSync(path) ? `artifact:${text}` : path;
}

/** On the command line, `OWNER/NAME` is the hub's. */
export function withHubScheme(text: string): string {
  return HUB_NAME.test(text) && !existsSync(text.split("/")[0]) ? `hf:${text}` : text;
}
