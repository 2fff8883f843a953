import type { Encoded, Tokenizer } from "./tokenizer";

const SOME_TEXT = "a";

/**
 * Tokenizes texts that a model is to continue. They get the tokenizer's start tokens, but not the end
 * token that some tokenizers append.
 */
export async function encodePrompts(tokenize: Tokenizer, texts: string[]): Promise<Encoded> {
  const [whole, bare] = await Promise.all([
    tokenize([SOME_TEXT, ...texts], true),
    tokenize([SOME_TEXT], false),
  ]);
  const [wrapped, ...prompts] = whole.tokens;
  const textEnd = wrapped.findLastIndex((token) => bare.tokens[0].includes(token));
  const appended = textEnd < 0 ? 0 : wrapped.length - 1 - textEnd;
  return { ...whole, tokens: prompts.map((ids) => ids.slice(0, ids.length - appended)) };
}
