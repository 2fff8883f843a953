/** Describes a model's tokenizer to llama.cpp, which has its own. */
import { InputError } from "../../errors";
import { range } from "../../numbers";
import { bool, f32, i32, type Metadata, text, u32, withKeyPrefix } from "./file";
import { TOKEN_TYPES } from "./generated/tables";
import { type PreTokenizer, preTokenizerOf } from "./pre-tokenizers";
import { type BpeTokenizer, type Definition, stepsOf, surroundingTokens } from "./tokenizer";

/** What decides how llama.cpp cuts a text. */
export interface Vocabulary {
  tokens: string[];
  types: number[];
  /** Only a tokenizer that works on bytes has a pre-tokenizer and merges. */
  preTokenizer?: PreTokenizer;
  merges: string[];
  /** SentencePiece merges the pair whose result has the highest score. */
  scores: number[];
  addsSpace: boolean;
  stripsAfterSpecialTokens: boolean;
}

/** llama.cpp's rule for Phi-3 spares these tokens, and fails if one of them is missing. */
export const PHI_3_UNSTRIPPED = ["<unk>", "<s>", "<|endoftext|>"];

/** A GGUF file has no list of end tokens, but llama.cpp stops at the token in each of these roles. */
const END_ROLES = ["eos", "eot", "eom", "fim_pad", "fim_sep", "fim_rep"] as const;

export function stripsLikePhi3({
  definition: { added_tokens: added = [] },
}: BpeTokenizer): boolean {
  const has = (name: string): boolean => added.some(({ content }) => content === name);
  return [...PHI_3_UNSTRIPPED, "</s>"].every(has) && added.some(({ rstrip }) => rstrip);
}

function pairsOf({ model }: Definition): string[][] {
  return model.merges.map((merge) => (typeof merge === "string" ? merge.split(" ") : merge));
}

function scoresOf(definition: Definition, tokens: readonly string[]): number[] {
  const ranks = new Map<string, number>();
  for (const pair of pairsOf(definition))
    if (!ranks.has(pair.join(""))) ranks.set(pair.join(""), ranks.size);
  return tokens.map((token) => -(ranks.get(token) ?? ranks.size));
}

function addsSpace({ normalizer, pre_tokenizer: preTokenizer }: Definition): boolean {
  return [...stepsOf(normalizer), ...stepsOf(preTokenizer)].some(
    ({ type, prepend_scheme: when }) =>
      type === "Prepend" || (type === "Metaspace" && when !== "never"),
  );
}

/** A padded embedding table has rows that stand for no token. */
function listTokens(
  { model, added_tokens: added = [] }: Definition,
  size: number,
): { tokens: string[]; types: number[] } {
  const tokens = range(size).map((id) => `[PAD${id}]`);
  const types = tokens.map(() => TOKEN_TYPES.UNUSED);
  function put(id: number, token: string, type: number): void {
    if (id < size)
      [tokens[id], types[id]] = [token, token === model.unk_token ? TOKEN_TYPES.UNKNOWN : type];
  }
  for (const [token, id] of Object.entries(model.vocab)) {
    put(
      id,
      token,
      model.byte_fallback && /^<0x[0-9A-F]{2}>$/.test(token)
        ? TOKEN_TYPES.BYTE
        : TOKEN_TYPES.NORMAL,
    );
  }
  for (const { id, content, special } of added) {
    // Gemma lists its runs of spaces as added tokens, whose marks llama.cpp would print as they are.
    if (model.byte_fallback && /^▁+$/.test(content)) continue;
    put(id, content, special ? TOKEN_TYPES.CONTROL : TOKEN_TYPES.USER_DEFINED);
  }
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

/** Throws the reason why llama.cpp cannot follow a tokenizer, if there is one. */
export function requireVocabulary(tokenizer: BpeTokenizer): void {
  endTokenSlots(tokenizer);
  if (!tokenizer.definition.model.byte_fallback) preTokenizerOf(tokenizer.definition);
}

/** `size` is the number of the model's embeddings. */
export function vocabularyOf(tokenizer: BpeTokenizer, size: number): Vocabulary {
  const { definition } = tokenizer;
  const listed = listTokens(definition, size);
  const common = { ...listed, stripsAfterSpecialTokens: stripsLikePhi3(tokenizer) };
  if (definition.model.byte_fallback)
    return {
      ...common,
      merges: [],
      scores: scoresOf(definition, listed.tokens),
      addsSpace: addsSpace(definition),
    };
  const merges = pairsOf(definition).map((pair) => pair.join(" "));
  return {
    ...common,
    preTokenizer: preTokenizerOf(definition),
    merges,
    scores: [],
    addsSpace: false,
  };
}

export function tokenizerMetadata(tokenizer: BpeTokenizer, size: number): Metadata {
  const { definition, namedTokens } = tokenizer;
  const { tokens, types, preTokenizer, merges, scores, ...rules } = vocabularyOf(tokenizer, size);
  const { opening, closing } = surroundingTokens(definition);
  const ends = endTokenSlots(tokenizer);
  const ids = {
    bos: opening.at(0) ?? namedTokens.bos ?? ends.eos,
    ...ends,
    padding: namedTokens.pad,
    unknown: namedTokens.unk,
  };
  const own: Metadata = {
    ...(preTokenizer
      ? { model: text("gpt2"), pre: text(preTokenizer.name), merges: text(merges) }
      : { model: text("llama"), scores: f32(scores), add_space_prefix: bool(rules.addsSpace) }),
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
