/** The tokens at which a model stops generating. */
import { configText } from "../families/config-text";
import { textFields } from "../families/find-type";
import { findFile, type Folder, oncePerFolder } from "../sources/folder";
import { GENERATION_FILE } from "./model-files";
import { readSettings } from "./tokenizer-files";

type Fields = Readonly<Record<string, unknown>>;

const readGenerationFile = oncePerFolder((folder) => readSettings(folder, GENERATION_FILE));

/** As in transformers, a model with no generation_config.json takes its tokens from its config. */
async function generationSettings(folder: Folder, config: Fields): Promise<Fields> {
  const named = (key: string): unknown => config[key] ?? textFields(config)[key];
  if (!findFile(folder, GENERATION_FILE)) {
    const keys = ["bos_token_id", "eos_token_id", "pad_token_id"];
    return Object.fromEntries(keys.map((key) => [key, named(key)]));
  }
  const own = await readGenerationFile(folder);
  return { ...own, eos_token_id: own.eos_token_id ?? named("eos_token_id") };
}

function endTokensIn(settings: Fields): number[] {
  return [settings.eos_token_id].flat().filter((token) => typeof token === "number");
}

export async function endTokensOf(folder: Folder, config: Fields): Promise<number[]> {
  return endTokensIn(await generationSettings(folder, config));
}

/** The text of a generation_config.json that also stops at these tokens. */
export async function generationFileWith(
  folder: Folder,
  config: Fields,
  added: readonly number[],
): Promise<string> {
  const settings = { ...(await generationSettings(folder, config)) };
  // With this field, transformers may take the settings from config.json again.
  delete settings._from_model_config;
  return configText({ ...settings, eos_token_id: [...endTokensIn(settings), ...added] });
}
