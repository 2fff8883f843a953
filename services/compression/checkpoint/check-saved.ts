/** Checks that a saved folder starts, ends and cuts text as the evaluated model does, in its dtype. */
import { isDeepStrictEqual } from "node:util";
import { findFile, type Folder } from "../sources/folder";
import { endTokensOf } from "./end-tokens";
import { CONFIG_FILE, readConfigFile, textFiles } from "./model-files";

type Facts = Record<string, unknown>;

/** The files must have their hashes. Equal files under an equal class give an equal tokenizer. */
async function factsOf(folder: Folder, config: Facts): Promise<Facts> {
  const hashes = textFiles(folder).map(({ path, sha256 }) => [path, sha256] as const);
  return {
    ...Object.fromEntries(hashes),
    "model type": config.model_type,
    "tokenizer class": config.tokenizer_class,
    "end tokens": await endTokensOf(folder, config),
    dtype: config.dtype ?? config.torch_dtype,
  };
}

/**
 * `config` is the evaluated model's, with the dtype that it loads in. An adapter's folder has no
 * config, and takes its base's.
 */
export async function checkSavedFolder(
  evaluated: { folder: Folder; config: Facts },
  saved: Folder,
): Promise<void> {
  const [own, original] = [saved, evaluated.folder].map((one) => findFile(one, CONFIG_FILE));
  const hasOtherConfig = own !== undefined && own.sha256 !== original?.sha256;
  const expected = await factsOf(evaluated.folder, evaluated.config);
  const found = await factsOf(
    saved,
    hasOtherConfig ? await readConfigFile(saved) : evaluated.config,
  );
  const differing = Object.keys({ ...expected, ...found }).filter(
    (name) => !isDeepStrictEqual(expected[name], found[name]),
  );
  if (differing.length > 0)
    throw new Error(
      `${saved.source} differs from the evaluated model in: ${differing.join(", ")}.`,
    );
}
