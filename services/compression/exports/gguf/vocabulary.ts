/** Describes a model's tokenizer to llama.cpp, which has its own. */
import { InputError } from "../../errors";
import { range } from "../../numbers";
import { isObject } from "../../sources/folder";
import { bool, f32, i32, type Metadata, text, u32, withKeyPrefix } from "./file";
import { type BpeTokenizer, type Definition, stepsOf, surroundingTokens } from "./tokenizer";

const TOKEN_TYPES = { normal: 1, unknown: 2, control: 3, added: 4, unused: 5, byte: 6 };

/** A GGUF file has no list of end tokens, but llama.cpp stops at the token in each of these roles. */
const END_ROLES = ["eos", "eot", "eom", "fim_pad", "fim_sep", "fim_rep"] as const;

/** The pre-tokenizer's pattern in Llama 3 and Qwen, which differ in how they split digits. */
function wordPattern(digits: string): string {
  const endings = "(?i:'s|'t|'re|'ve|'m|'ll|'d)";
  return String.raw`${endings}|[^\r\n\p{L}\p{N}]?\p{L}+|${digits}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+`;
}

/** llama.cpp's names for pre-tokenizers, keyed by the steps that cut the text. */
const PRE_TOKENIZERS = new Map([
  ["ByteLevel", "gpt-2"],
  ["Digits,ByteLevel", "smollm"],
  [wordPattern(String.raw`\p{N}{1,3}`), "llama-bpe"],
  [wordPattern(String.raw`\p{N}`), "qwen2"],
]);

export function preTokenizerOf({ pre_tokenizer: stage }: Definition): string | undefined {
  const steps = stepsOf(stage);
  if (steps.some((step) => step.add_prefix_space || step.individual_digits === false))
    return undefined;
  const cutting = steps.filter((step) => step.use_regex !== false);
  return PRE_TOKENIZERS.get(
    cutting.map(({ type, pattern }) => String(isObject(pattern) ? pattern.Regex : type)).join(),
  );
}

function pairsOf({ model }: Definition): string[][] {
  return model.merges.map((merge) => (typeof merge === "string" ? merge.split(" ") : merge));
}

/** SentencePiece merges the pair whose result has the highest score. */
function characterMetadata(tokenizer: Definition, tokens: readonly string[]): Metadata {
  const ranks = new Map<string, number>();
  for (const pair of pairsOf(tokenizer))
    if (!ranks.has(pair.join(""))) ranks.set(pair.join(""), ranks.size);
  const steps = [...stepsOf(tokenizer.normalizer), ...stepsOf(tokenizer.pre_tokenizer)];
  const addsSpace = steps.some(
    ({ type, prepend_scheme: when }) =>
      type === "Prepend" || (type === "Metaspace" && when !== "never"),
  );
  return {
    model: text("llama"),
    scores: f32(tokens.map((token) => -(ranks.get(token) ?? ranks.size))),
    add_space_prefix: bool(addsSpace),
  };
}

function byteMetadata(tokenizer: Definition): Metadata {
  return {
    model: text("gpt2"),
    pre: text(preTokenizerOf(tokenizer) ?? "gpt-2"),
    merges: text(pairsOf(tokenizer).map((pair) => pair.join(" "))),
  };
}

/** A padded embedding table has rows that stand for no token. */
function listTokens(
  { model, added_tokens: added = [] }: Definition,
  size: number,
): { tokens: string[]; types: number[] } {
  const tokens = range(size).map((id) => `[PAD${id}]`);
  const types = tokens.map(() => TOKEN_TYPES.unused);
  function put(id: number, token: string, type: number): void {
    if (id < size)
      [tokens[id], types[id]] = [token, token === model.unk_token ? TOKEN_TYPES.unknown : type];
  }
  for (const [token, id] of Object.entries(model.vocab)) {
    put(
      id,
      token,
      model.byte_fallback && /^<0x[0-9A-F]{2}>$/.test(token)
        ? TOKEN_TYPES.byte
        : TOKEN_TYPES.normal,
    );
  }
  for (const { id, content, special } of added)
    put(id, content, special ? TOKEN_TYPES.control : TOKEN_TYPES.added);
  return { tokens, types };
}

/** The tokenizer's own end token comes first, since chat templates write it as `eos_token`. */
export function endTokenSlots({
  definition,
  namedTokens,
  endTokens,
}: BpeTokenizer): Partial<Record<(typeof END_ROLES)[number], number>> {
  const ids = [...new Set([namedTokens.eos, ...endTokens])].filter((id) => id !== undefined);
  if (ids.length > END_ROLES.length) {
    const nameOf = (id: number): string =>
      definition.added_tokens?.find((token) => token.id === id)?.content ?? `token ${id}`;
    throw new InputError(
      `A GGUF file holds ${END_ROLES.length} end tokens, so llama.cpp would not stop at ` +
        `${ids.slice(END_ROLES.length).map(nameOf).join(", ")}. List fewer in generation_config.json.`,
    );
  }
  return Object.fromEntries(ids.map((id, at) => [END_ROLES[at], id]));
}

/** The keys are those that llama.cpp's own converter writes. */
function templateMetadata({ default: usual, ...others }: BpeTokenizer["chatTemplates"]): Metadata {
  const metadata: Metadata = { chat_template: usual === undefined ? undefined : text(usual) };
  const names: string[] = [];
  for (const [given, template = ""] of Object.entries(others).sort()) {
    const name = given.replace(/[^A-Za-z0-9]/g, "_");
    metadata[`chat_template.${name}`] = text(template);
    names.push(name);
  }
  return { ...metadata, chat_templates: names.length > 0 ? text(names) : undefined };
}

/** `size` is the number of the model's embeddings. */
export function vocabularyOf(tokenizer: BpeTokenizer, size: number): Metadata {
  const { definition, namedTokens } = tokenizer;
  const { tokens, types } = listTokens(definition, size);
  const { opening, closing } = surroundingTokens(definition);
  const ends = endTokenSlots(tokenizer);
  const ids = {
    bos: opening.at(0) ?? namedTokens.bos ?? ends.eos,
    ...ends,
    padding: namedTokens.pad,
    unknown: namedTokens.unk,
  };
  const own: Metadata = {
    ...(definition.model.byte_fallback
      ? characterMetadata(definition, tokens)
      : byteMetadata(definition)),
    tokens: text(tokens),
    token_type: i32(types),
    add_bos_token: bool(opening.length > 0),
    add_eos_token: bool(closing.length > 0),
  };
  for (const [role, id] of Object.entries(ids))
    if (typeof id === "number" && id in tokens) own[`${role}_token_id`] = u32(id);
  return {
    ...withKeyPrefix("tokenizer", templateMetadata(tokenizer.chatTemplates)),
    ...withKeyPrefix("tokenizer.ggml", own),
  };
}
