/** Rewrites the files of a model that transformers would not load as Espalier reads it. */
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { configText } from "../families/config-text";
import type { DescribeTokenizerResponse } from "../tensor/generated/sidecar";
import type { Session } from "../tensor/session";
import type { Checkpoint } from "./checkpoint";
import { CONFIG_FILE } from "./model-files";
import { saveCheckpoint } from "./save-checkpoint";
import {
  DEFINITION_FILE,
  hasOnlySentencePiece,
  readSettings,
  SETTINGS_FILE,
} from "./tokenizer-files";

/** In every release of transformers, this class uses tokenizer.json as it is. */
const PLAIN_CLASS = "PreTrainedTokenizerFast";

export async function writeRepairedConfig({ repairs }: Checkpoint, target: string): Promise<void> {
  if (repairs.config) await writeFile(join(target, CONFIG_FILE), configText(repairs.config));
}

/** Writes only the files that must differ, and gives the warnings. Most models need none. */
export async function writeRepairs(
  session: Session,
  checkpoint: Checkpoint,
  tokenizer: DescribeTokenizerResponse,
  target: string,
): Promise<string[]> {
  const { folder, layout, repairs } = checkpoint;
  if (repairs.hasOtherNames)
    await saveCheckpoint(session, checkpoint, { layout, contents: new Map() }, target);
  else await writeRepairedConfig(checkpoint, target);

  // A result must load without the sentencepiece package.
  if (hasOnlySentencePiece(folder) && tokenizer.definition)
    await writeFile(join(target, DEFINITION_FILE), tokenizer.definition);
  if (!tokenizer.hasWrongClass) return [];
  const settings = { ...(await readSettings(folder, SETTINGS_FILE)), tokenizer_class: PLAIN_CLASS };
  await writeFile(join(target, SETTINGS_FILE), configText(settings));
  return [
    `The tokenizer's class does not suit its ${DEFINITION_FILE}, and would lose text. The job ` +
      `uses that file as it is, and the result names the class ${PLAIN_CLASS}.`,
  ];
}
