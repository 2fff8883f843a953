/** A BPE tokenizer, as far as llama.cpp needs to know it. */
import { Type, type Static } from "@sinclair/typebox";
import { Value } from "@sinclair/typebox/value";
import type { Checkpoint } from "../../checkpoint/checkpoint";
import { endTokensOf } from "../../checkpoint/end-tokens";
import {
  hasOnlySentencePiece,
  readDefinition,
  readSettings,
  SETTINGS_FILE,
} from "../../checkpoint/tokenizer-files";
import { InputError } from "../../errors";
import type { Layout } from "../../model/layout";
import {
  findFile,
  type Folder,
  isObject,
  oncePerFolder,
  readJsonObject,
  readJsonText,
} from "../../sources/folder";
import type { Session } from "../../tensor/session";

const Id = Type.Integer({ minimum: 0 });
const Flag = Type.Optional(Type.Boolean());
const AddedToken = Type.Object({
  id: Id,
  content: Type.String(),
  special: Flag,
  lstrip: Flag,
  rstrip: Flag,
  single_word: Flag,
});
const Definition = Type.Object({
  model: Type.Object({
    vocab: Type.Record(Type.String(), Id),
    merges: Type.Array(Type.Union([Type.String(), Type.Tuple([Type.String(), Type.String()])])),
    byte_fallback: Flag,
    ignore_merges: Flag,
    unk_token: Type.Optional(Type.Unknown()),
  }),
  added_tokens: Type.Optional(Type.Array(AddedToken)),
  normalizer: Type.Optional(Type.Unknown()),
  pre_tokenizer: Type.Optional(Type.Unknown()),
  post_processor: Type.Optional(Type.Unknown()),
});
export type Definition = Static<typeof Definition>;

const ROLES = ["bos", "eos", "pad", "unk"] as const;

export interface BpeTokenizer {
  /** What its tokenizer.json would hold. */
  definition: Definition;
  namedTokens: Partial<Record<(typeof ROLES)[number], number>>;
  chatTemplates: Partial<Record<string, string>>;
  /** The tokens at which the model stops. */
  endTokens: number[];
}

/** A tokenizer's stage is one step, or a sequence of them. */
export function stepsOf(stage: unknown): Record<string, unknown>[] {
  if (!isObject(stage)) return [];
  const inner = stage.pretokenizers ?? stage.normalizers ?? stage.processors;
  return Array.isArray(inner) ? inner.filter(isObject) : [stage];
}

function requireBpe(found: unknown): Definition {
  if (Value.Check(Definition, found)) {
    const isByteLevel = stepsOf(found.pre_tokenizer).some(({ type }) => type === "ByteLevel");
    if (isByteLevel || found.model.byte_fallback) return found;
  }
  throw new InputError(
    "llama.cpp needs a BPE tokenizer that works on bytes or falls back on them. Export transformers instead.",
  );
}

/** The tokenizer that the job evaluated with. An export is written from this one. */
export async function loadedTokenizer(
  session: Session,
  { path, folder, layout }: Checkpoint,
): Promise<BpeTokenizer> {
  const loaded = await session.call("describeTokenizer", { folder: path });
  return {
    ...loaded,
    definition: requireBpe(loaded.definition && JSON.parse(loaded.definition)),
    endTokens: await endTokensOf(folder, layout.config),
  };
}

async function definitionInOlderFiles(folder: Folder): Promise<unknown> {
  // Only the sidecar can read SentencePiece's pieces.
  if (hasOnlySentencePiece(folder))
    return { model: { vocab: {}, merges: [], byte_fallback: true } };
  if (!findFile(folder, "merges.txt")) return undefined;
  const lines = (await readJsonText(folder, "merges.txt")).split("\n");
  const merges = lines.filter((line) => line !== "" && !line.startsWith("#version"));
  const vocab = {
    ...(await readJsonObject(folder, "vocab.json")),
    ...(await readSettings(folder, "added_tokens.json")),
  };
  return { model: { vocab, merges }, pre_tokenizer: { type: "ByteLevel" } };
}

async function templatesInFiles(
  folder: Folder,
  inSettings: unknown,
): Promise<BpeTokenizer["chatTemplates"]> {
  const templates: [string, string][] = [];
  for (const { path } of folder.files) {
    const found = /^(?:chat_template|additional_chat_templates\/([\w.-]+))\.jinja$/.exec(path);
    if (found) templates.push([found.at(1) ?? "default", await readJsonText(folder, path)]);
  }
  if (templates.length > 0) return Object.fromEntries(templates);
  if (typeof inSettings === "string") return { default: inSettings };
  const listed = Array.isArray(inSettings) ? inSettings.filter(isObject) : [];
  return Object.fromEntries(listed.map(({ name, template }) => [String(name), String(template)]));
}

const readFiles = oncePerFolder(async (folder): Promise<Omit<BpeTokenizer, "endTokens">> => {
  const own = requireBpe((await readDefinition(folder)) ?? (await definitionInOlderFiles(folder)));
  const settings = await readSettings(folder, SETTINGS_FILE);
  const { added_tokens_decoder: byId } = settings;
  const inSettings = Object.entries(isObject(byId) ? byId : {})
    .map(([id, token]): unknown => isObject(token) && { ...token, id: Number(id) })
    .filter((token) => Value.Check(AddedToken, token));
  const all = [...(own.added_tokens ?? []), ...inSettings];
  const added = [...new Map(all.map((token) => [token.id, token])).values()];

  const namedTokens: BpeTokenizer["namedTokens"] = {};
  for (const role of ROLES) {
    const named = settings[`${role}_token`];
    const text = isObject(named) ? named.content : named;
    if (typeof text !== "string") continue;
    const inVocabulary = Object.hasOwn(own.model.vocab, text) ? own.model.vocab[text] : undefined;
    namedTokens[role] = added.find(({ content }) => content === text)?.id ?? inVocabulary;
  }
  return {
    definition: { ...own, added_tokens: added },
    namedTokens,
    chatTemplates: await templatesInFiles(folder, settings.chat_template),
  };
});

/** What the files show of the tokenizer, for a plan. Its class may yet change how it cuts words. */
export async function tokenizerInFiles(folder: Folder, { config }: Layout): Promise<BpeTokenizer> {
  return { ...(await readFiles(folder)), endTokens: await endTokensOf(folder, config) };
}

/** The ids of the special tokens that the tokenizer puts before and after a text. */
export function surroundingTokens({ post_processor: stage }: Definition): {
  opening: unknown[];
  closing: unknown[];
} {
  for (const { cls, sep, single, special_tokens: specials } of stepsOf(stage)) {
    if (Array.isArray(cls) && Array.isArray(sep)) return { opening: [cls[1]], closing: [sep[1]] };
    if (!Array.isArray(single) || !isObject(specials)) continue;
    const pieces = single.filter(isObject);
    const idsOf = ({ SpecialToken: token }: Record<string, unknown>): unknown[] => {
      const special = isObject(token) && specials[String(token.id)];
      return isObject(special) ? [special.ids].flat() : [];
    };
    const at = pieces.findIndex((piece) => "Sequence" in piece);
    return {
      opening: pieces.slice(0, at).flatMap(idsOf),
      closing: pieces.slice(at + 1).flatMap(idsOf),
    };
  }
  return { opening: [], closing: [] };
}
