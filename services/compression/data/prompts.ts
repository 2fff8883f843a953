import { SpecialTokens } from "./special-tokens";
import type { Encoded, Tokenizer } from "./tokenizer";

/**
 * Tokenizes texts that a model is to continue. They get the tokenizer's start tokens once, and not the
 * end token that some tokenizers append.
 */
export async function encodePrompts(tokenize: Tokenizer, texts: string[]): Promise<Encoded> {
  const [special, bare] = await Promise.all([SpecialTokens.of(tokenize), tokenize(texts, false)]);
  return { ...bare, tokens: bare.tokens.map((tokens) => special.opened(tokens)) };
}
