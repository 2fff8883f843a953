/** Which files of a Hugging Face folder make up a model. */
import { InputError } from "../errors";
import { parseConfig } from "../families/config-text";
import {
  findFile,
  type Folder,
  type FolderFile,
  isObject,
  readJsonObject,
  readJsonText,
} from "../sources/folder";
import { refuseLfsPointers } from "../sources/lfs-pointer";

export const CONFIG_FILE = "config.json";
export const WEIGHTS_FILE = "model.safetensors";
export const INDEX_FILE = "model.safetensors.index.json";
export const GENERATION_FILE = "generation_config.json";
export const ADAPTER_CONFIG_FILE = "adapter_config.json";
export const ADAPTER_WEIGHTS_FILE = "adapter_model.safetensors";

/** A layered checkpoint has its base's files under these names, which are transformers' for a variant. */
const BASE_NAMES = new Map([
  [CONFIG_FILE, "config.base.json"],
  [WEIGHTS_FILE, "model.base.safetensors"],
  [INDEX_FILE, "model.safetensors.index.base.json"],
]);

const TOKENIZERS = ["tokenizer.json", "vocab.json", "tokenizer.model"];
/** A tokenizer's files, by what they describe. */
export const TOKENIZER_FILES = {
  vocabulary:
    /^((tokenizer|vocab|tekken|added_tokens)\.json|(tokenizer|tiktoken)\.model|merges\.txt)$/,
  settings: /^(tokenizer_config|special_tokens_map)\.json$/,
  templates: /^(chat_template\.(jinja|json)|additional_chat_templates\/[\w.-]+\.jinja)$/,
};
const OTHER_SETTINGS = /^(generation|processor|(video_)?preprocessor)_config\.json$/;
const LICENCE = /^(licen[cs]e|notice|copying|use_policy)[\w-]*(\.(txt|md|rst|pdf))?$/i;

function named(folder: Folder, patterns: readonly RegExp[]): FolderFile[] {
  return folder.files.filter(({ path }) => patterns.some((pattern) => pattern.test(path)));
}

export function licenceFiles(folder: Folder): FolderFile[] {
  return named(folder, [LICENCE]);
}

/** The files that say how a model's text is tokenized, and how the model generates. */
export function textFiles(folder: Folder): FolderFile[] {
  return named(folder, [...Object.values(TOKENIZER_FILES), OTHER_SETTINGS]);
}

/** The files that are copied byte for byte from the original model to its results. */
export function sideFiles(folder: Folder): FolderFile[] {
  return [...textFiles(folder), ...licenceFiles(folder)];
}

function whyNoWeights(folder: Folder): string {
  const find = (pattern: RegExp): string | undefined => named(folder, [pattern]).at(0)?.path;
  const shard = find(/^[^/]+-\d+-of-\d+\.safetensors$/);
  if (shard) {
    return `has shards, such as ${shard}, but no ${INDEX_FILE} that lists them. Copy that file too.`;
  }
  const other = find(/^(?!adapter_model\.)[^/]+\.safetensors$/);
  if (other) {
    return `has no ${WEIGHTS_FILE}. If ${other} holds the weights as transformers names them, rename it.`;
  }
  const pickled = find(/\.(bin|pt|pth|ckpt|pkl)$/i);
  if (!pickled) return `has no ${WEIGHTS_FILE} or ${INDEX_FILE}.`;
  return (
    `has only pickled weights (${pickled}), which can run code when they are opened. ` +
    "Save the model as safetensors, with save_pretrained."
  );
}

/** As in transformers, a single file wins over an index. */
export async function weightFiles(folder: Folder): Promise<FolderFile[]> {
  const single = findFile(folder, WEIGHTS_FILE);
  if (single) return [single];
  const index = findFile(folder, INDEX_FILE);
  if (!index) throw new InputError(`${folder.source} ${whyNoWeights(folder)}`);

  await refuseLfsPointers(folder, [index]);
  const { weight_map: weightMap } = await readJsonObject(folder, INDEX_FILE);
  if (!isObject(weightMap)) throw new InputError(`${INDEX_FILE} has no "weight_map".`);
  return [...new Set(Object.values(weightMap))].map((path) => {
    const isShard = typeof path === "string" && /^[\w.-]+\.safetensors$/.test(path);
    const shard = isShard ? findFile(folder, path) : undefined;
    if (!shard) {
      throw new InputError(
        `${INDEX_FILE} names ${JSON.stringify(path)}, which is not a safetensors file beside it. ` +
          "Download the whole model again.",
      );
    }
    return shard;
  });
}

/** The config, the weights and their index. */
export async function coreFiles(folder: Folder): Promise<FolderFile[]> {
  const config = findFile(folder, CONFIG_FILE);
  if (!config) {
    throw new InputError(
      `${folder.source} has no ${CONFIG_FILE}. A model is a folder that save_pretrained wrote.`,
    );
  }
  const weights = await weightFiles(folder);
  const index = findFile(folder, WEIGHTS_FILE) ? undefined : findFile(folder, INDEX_FILE);
  return [config, ...weights, ...(index ? [index] : [])];
}

/** What a layered checkpoint calls a file of its base. */
export function layeredName(path: string): string {
  return BASE_NAMES.get(path) ?? path;
}

/**
 * Presents the base inside a layered checkpoint as an ordinary model. Other folders have no base.
 */
export function baseFolderOf(folder: Folder): Folder | undefined {
  if (!findFile(folder, layeredName(CONFIG_FILE))) return undefined;
  const ownNames = new Map([...BASE_NAMES].map(([own, layered]) => [layered, own]));
  return {
    source: `The base in ${folder.source}`,
    files: folder.files
      .filter(({ path }) => !BASE_NAMES.has(path))
      .map((file) => ({ ...file, path: ownNames.get(file.path) ?? file.path })),
    read: (path, range) => folder.read(layeredName(path), range),
  };
}

/**
 * Lists the only files of a model that are uploaded, downloaded or opened. Code and other weights
 * are left out.
 */
export async function modelFiles(folder: Folder): Promise<FolderFile[]> {
  const own = await coreFiles(folder);
  const base = baseFolderOf(folder);
  const ofBase = base ? await coreFiles(base) : [];
  const renamed = ofBase.map((file) => ({ ...file, path: layeredName(file.path) }));
  return [...own, ...renamed, ...sideFiles(folder)];
}

/**
 * A folder that holds both a model and an adapter counts as a model, and its adapter is ignored.
 */
export function isAdapterFolder({ files }: Pick<Folder, "files">): boolean {
  const has = (name: string): boolean => files.some(({ path }) => path === name);
  return has(ADAPTER_CONFIG_FILE) && !has(WEIGHTS_FILE) && !has(INDEX_FILE);
}

/**
 * Lists the only files of a PEFT adapter that are uploaded, downloaded or opened: its config, its
 * weights, and any tokenizer that was saved with it.
 */
export function adapterFiles(folder: Folder): FolderFile[] {
  const own = [ADAPTER_CONFIG_FILE, ADAPTER_WEIGHTS_FILE].map((path) => {
    const file = findFile(folder, path);
    if (file) return file;
    const advice = findFile(folder, "adapter_model.bin")
      ? "Its pickled weights can run code when they are opened. Save it again with safe_serialization=True."
      : "An adapter is a folder that PEFT's save_pretrained wrote.";
    throw new InputError(`${folder.source} has no ${path}. ${advice}`);
  });
  return [...own, ...textFiles(folder)];
}

export async function readConfigFile(folder: Folder): Promise<Record<string, unknown>> {
  return parseConfig(await readJsonText(folder, CONFIG_FILE), CONFIG_FILE);
}

export function requireTokenizer(folder: Folder): void {
  if (!TOKENIZERS.some((path) => findFile(folder, path))) {
    throw new InputError(
      `${folder.source} has no tokenizer. Save it into the model's folder with save_pretrained.`,
    );
  }
}
