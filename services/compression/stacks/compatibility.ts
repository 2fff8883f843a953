/** Checks that a model can be stored as a delta on a base. Each error names what differs. */
import { isDeepStrictEqual } from "node:util";
import { InputError } from "../errors";
import type { Layout } from "../model/layout";
import { hasSameRouting } from "../model/routing";
import { findFile, type Folder, isObject, readBytes, readJsonObject } from "../sources/folder";

/** Fields of config.json that tuning or saving may change, and that change no logit. */
const HARMLESS_FIELDS =
  /^(_.*|.*_token_id|.*(dropout|pdrop|_coef|dtype|_version)|architectures|use_cache|tie_word_embeddings|initializer_range|task_specific_params|output_.*|id2label|label2id)$/;

const SAME_AS_BASE = "A delta needs the very model that was tuned.";

/** Releases of transformers write the RoPE settings in different places. */
function settingsOf({ config }: Layout): Record<string, unknown> {
  const { rope_scaling: scaling, rope_parameters: parameters, ...others } = config;
  const [{ type, ...rope } = {}] = [parameters, scaling].filter(isObject);
  return { ...others, rope_type: type ?? "default", ...rope };
}

/** Only the fields that both set count, since saving a config again fills defaults in. */
export function differingSetting(base: Layout, other: Layout): string | undefined {
  const own = settingsOf(other);
  for (const [field, theirs] of Object.entries(settingsOf(base))) {
    const ours = own[field] ?? null;
    if (
      ours === null ||
      theirs === null ||
      HARMLESS_FIELDS.test(field) ||
      isDeepStrictEqual(ours, theirs)
    )
      continue;
    const shown = (value: unknown): string => JSON.stringify(value).slice(0, 200);
    return `config.json has ${field}: ${shown(ours)}, and the base's has ${shown(theirs)}`;
  }
  return hasSameRouting(base, other) ? undefined : "It skips other experts than the base does";
}

export function requireSameShapes(base: Layout, other: Layout): void {
  const [type, baseType] = [other, base].map(({ config }) => String(config.model_type));
  if (type !== baseType)
    throw new InputError(
      `The model type is ${type}, and the base's is ${baseType}. ${SAME_AS_BASE}`,
    );
  const isTiedHead = (name: string): boolean =>
    name === base.architecture.head && base.architecture.tied;
  for (const [name, { shape }] of other.entries) {
    const expected = base.entries.get(isTiedHead(name) ? base.headWeight : name)?.shape;
    if (expected?.join() === shape.join()) continue;
    const inBase = expected ? `[${expected.join(", ")}]` : "missing";
    throw new InputError(
      `The shapes differ: ${name} is [${shape.join(", ")}], and ${inBase} in the base. ${SAME_AS_BASE}`,
    );
  }
  const setting = differingSetting(base, other);
  if (setting) throw new InputError(`${setting}. ${SAME_AS_BASE}`);
  if (other.architecture.tied && !base.architecture.tied)
    throw new InputError(
      `The LM head is tied to the embeddings, and the base's is not. ${SAME_AS_BASE}`,
    );
}

interface Vocabulary {
  ids: Map<string, unknown>;
  /** The tokens that were added to the trained vocabulary. */
  added?: Set<string>;
  merges?: string;
}

/** Reads a vocabulary in a form that does not depend on which release of transformers saved it. */
async function readVocabulary(folder: Folder): Promise<Vocabulary | undefined> {
  const read = async (path: string): Promise<Record<string, unknown>> =>
    findFile(folder, path) ? readJsonObject(folder, path) : {};
  const { model, added_tokens: added } = await read("tokenizer.json");
  if (!isObject(model)) {
    const later = await read("added_tokens.json");
    const ids = new Map(Object.entries({ ...(await read("vocab.json")), ...later }));
    return findFile(folder, "vocab.json") && { ids, added: new Set(Object.keys(later)) };
  }
  const { vocab, merges } = model;
  const ids = new Map<string, unknown>(
    Array.isArray(vocab)
      ? vocab.map((scored: unknown, id) => [String([scored].flat()[0]), id])
      : Object.entries(isObject(vocab) ? vocab : {}),
  );
  const tokens = Array.isArray(added) ? added.filter(isObject) : [];
  for (const token of tokens) ids.set(String(token.content), token.id);
  const pairs = Array.isArray(merges) ? merges : [];
  return {
    ids,
    added: new Set(tokens.map(({ content }) => String(content))),
    merges: pairs.map((pair: unknown) => [pair].flat().join(" ")).join("\n"),
  };
}

async function tokenizerDifference(base: Folder, other: Folder): Promise<string | undefined> {
  const [baseFile, file] = [base, other].map((folder) => findFile(folder, "tokenizer.json"));
  if (file?.sha256 && file.sha256 === baseFile?.sha256) return undefined;
  const [theirs, ours] = [await readVocabulary(base), await readVocabulary(other)];
  if (!theirs || !ours) {
    const path = "tokenizer.model";
    if (!findFile(base, path) || !findFile(other, path)) return undefined;
    const isSame = isDeepStrictEqual(await readBytes(base, path), await readBytes(other, path));
    return isSame ? undefined : `${path} is not the base's`;
  }
  for (const token of new Set([...ours.ids.keys(), ...theirs.ids.keys()])) {
    // A fine-tune may add chat tokens in the base's spare rows, and it keeps its own tokenizer.
    const isAdded = [ours, theirs].some(({ added }) => added?.has(token));
    if (isAdded && ours.ids.has(token) !== theirs.ids.has(token)) continue;
    const [id, baseId] = [ours, theirs].map(
      ({ ids }) => JSON.stringify(ids.get(token)) ?? "missing",
    );
    if (id !== baseId)
      return `the token ${JSON.stringify(token.slice(0, 80))} is ${id}, and ${baseId} in the base's`;
  }
  const hasOtherMerges = ours.merges && theirs.merges && ours.merges !== theirs.merges;
  return hasOtherMerges ? "its merges are not the base's" : undefined;
}

export async function requireSameTokenizer(base: Folder, other: Folder): Promise<void> {
  const difference = await tokenizerDifference(base, other);
  if (difference)
    throw new InputError(`The tokenizers differ: ${difference}. Tune with the base's own.`);
}
