/** What can be told of a tokenizer from its files alone, as planning must. */
import { InputError } from "../errors";
import { parseConfig } from "../families/config-text";
import {
  findFile,
  type Folder,
  type FolderFile,
  oncePerFolder,
  readBytes,
  readJsonObject,
  readJsonText,
} from "../sources/folder";
import { GENERATION_FILE, sideFiles, TOKENIZER_FILES } from "./model-files";

export const DEFINITION_FILE = "tokenizer.json";
export const SETTINGS_FILE = "tokenizer_config.json";
export const SENTENCEPIECE_FILE = "tokenizer.model";

/** A SentencePiece model is a protocol buffer whose first field is its list of pieces. */
const SENTENCEPIECE_START = 0x0a;

/** Reads one of the small JSON files beside a model, or gives no fields if it is not there. */
export async function readSettings(folder: Folder, path: string): Promise<Record<string, unknown>> {
  return findFile(folder, path) ? parseConfig(await readJsonText(folder, path), path) : {};
}

export const readDefinition = oncePerFolder(async (folder) =>
  findFile(folder, DEFINITION_FILE) ? readJsonObject(folder, DEFINITION_FILE) : undefined,
);

export function hasOnlySentencePiece(folder: Folder): boolean {
  const has = (path: string): boolean => findFile(folder, path) !== undefined;
  return has(SENTENCEPIECE_FILE) && !has(DEFINITION_FILE) && !has("vocab.json");
}

async function isSentencePiece(folder: Folder): Promise<boolean> {
  if (!findFile(folder, SENTENCEPIECE_FILE)?.bytes) return false;
  const [first] = await readBytes(folder, SENTENCEPIECE_FILE, { start: 0, end: 0 });
  return first === SENTENCEPIECE_START;
}

/** Refuses tokenizer files and generation settings that are not what their names say. */
export async function checkTokenizerFiles(folder: Folder): Promise<void> {
  for (const path of [SETTINGS_FILE, "special_tokens_map.json", GENERATION_FILE])
    await readSettings(folder, path);
  const definition = await readDefinition(folder);
  if (definition && !definition.model) {
    throw new InputError(
      `${DEFINITION_FILE} holds no tokenizer. Save it into the model's folder with save_pretrained.`,
    );
  }
  if (hasOnlySentencePiece(folder) && !(await isSentencePiece(folder))) {
    throw new InputError(
      `${SENTENCEPIECE_FILE} is no SentencePiece model, and there is no ${DEFINITION_FILE}. If it ` +
        "is tiktoken's, install tiktoken, load it with AutoTokenizer, and call save_pretrained.",
    );
  }
}

async function hasTemplate(folder: Folder): Promise<boolean> {
  const isInFiles = folder.files.some(({ path }) => TOKENIZER_FILES.templates.test(path));
  return isInFiles || Boolean((await readSettings(folder, SETTINGS_FILE)).chat_template);
}

/**
 * Says which of a model's files give way to those that were saved with its adapter. Files that
 * describe one thing go together, since transformers would read a mixture of the two.
 */
export async function takenFromAdapter(
  model: Folder,
  adapter: Folder,
): Promise<{ added: FolderFile[]; removed: FolderFile[] }> {
  const { vocabulary, settings, templates } = TOKENIZER_FILES;
  const among = (folder: Folder, groups: RegExp[]): FolderFile[] =>
    sideFiles(folder).filter(({ path }) => groups.some((group) => group.test(path)));
  const groups = [vocabulary, settings, /^generation_config\.json$/].filter(
    (group) => among(adapter, [group]).length > 0,
  );
  if (await hasTemplate(adapter)) groups.push(templates);
  return { added: among(adapter, groups), removed: among(model, groups) };
}
