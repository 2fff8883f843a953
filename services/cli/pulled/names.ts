/** The exact names that a result's files can have. A name alone never shows whose a file is. */
import { basename, join, relative } from "node:path";
import {
  ADAPTER_CONFIG_FILE,
  ADAPTER_WEIGHTS_FILE,
  CONFIG_FILE,
  INDEX_FILE,
  layeredName,
  licenceFiles,
  sideFiles,
  WEIGHTS_FILE,
} from "../../compression/checkpoint/model-files";
import {
  exportFolder,
  type ExportName,
  GGUF_NAMES,
  OLLAMA_FILE,
} from "../../compression/exports/names";
import type { Folder, FolderFile } from "../../compression/sources/folder";
import { pathsUnder } from "./entries";

export const REPORT_FILE = "report.json";
/** Every job's result has them, and no loader reads them. */
export const DESCRIPTIONS = [REPORT_FILE, "recipe.json", "README.md"];

const CORE = [CONFIG_FILE, WEIGHTS_FILE, INDEX_FILE].flatMap((name) => [name, layeredName(name)]);
const SHARD = /^model-\d{5}-of-\d{5}\.safetensors$/;
const LOADER =
  /^(modeling_espalier|espalier_(constants|encoded|experts|heads|layered|ops|program|taps))\.py$/;
/** The other exports are model folders. */
const IN_EXPORTS: Partial<Record<ExportName, (name: string) => boolean>> = {
  gguf: (name) => GGUF_NAMES.test(name) || name === OLLAMA_FILE,
  peft: (name) => [ADAPTER_CONFIG_FILE, ADAPTER_WEIGHTS_FILE].includes(name),
};
const TEMPLATES = "additional_chat_templates";

/** The entries of a model's folder, `.` or one inside `folder`, that are loaded as part of a model. */
export async function loadedPaths(folder: string, inner: string): Promise<string[]> {
  const paths = [
    ...(await pathsUnder(folder, inner)),
    ...(await pathsUnder(folder, join(inner, TEMPLATES))),
  ];
  const files = paths.map((path) => ({ path: relative(inner, path), bytes: 0 }));
  const [side, licences] = [sideFiles, licenceFiles].map((pick) => pick(listing(files)));
  const isLoaded = (file: FolderFile): boolean =>
    [...CORE, "routing.json"].includes(file.path) ||
    [SHARD, LOADER].some((name) => name.test(file.path)) ||
    (side.includes(file) && !licences.includes(file));
  return files.filter(isLoaded).map(({ path }) => join(inner, path));
}

/** The entries of an export's folder that have the name of one of its files. */
export async function exportedPaths(folder: string, format: ExportName): Promise<string[]> {
  const inner = exportFolder(format);
  const isOwn = IN_EXPORTS[format];
  if (!isOwn) return loadedPaths(folder, inner);
  return (await pathsUnder(folder, inner)).filter((path) => isOwn(relative(inner, path)));
}

export async function licencePaths(folder: string, inner: string): Promise<string[]> {
  const files = (await pathsUnder(folder, inner)).map((path) => ({
    path: basename(path),
    bytes: 0,
  }));
  return licenceFiles(listing(files)).map(({ path }) => join(inner, path));
}

/** A folder with names and no contents, for functions that pick files by name alone. */
function listing(files: FolderFile[]): Folder {
  return { source: "", files, read: () => Promise.reject(new Error("A listing has no content.")) };
}
