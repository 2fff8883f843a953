import { findFile, type Folder, readJsonObject } from "../sources/folder";

const TEMPLATE_FILE = "chat_template.jinja";
const SETTINGS_FILE = "tokenizer_config.json";

/** Tells from a model's files, as planning must, whether its tokenizer has a chat template. */
export async function hasChatTemplate(model: Folder): Promise<boolean> {
  if (findFile(model, TEMPLATE_FILE)) return true;
  if (!findFile(model, SETTINGS_FILE)) return false;
  return Boolean((await readJsonObject(model, SETTINGS_FILE)).chat_template);
}
