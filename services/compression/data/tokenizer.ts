import type { Session } from "../tensor/session";

export interface Encoded {
  tokens: number[][];
  endOfText?: number;
}

/** With `specialTokens`, each text gets those that the model expects around a sequence. */
export type Tokenizer = (texts: string[], specialTokens: boolean) => Promise<Encoded>;

/** The tokenizer in a model's folder, which transformers runs in the sidecar. */
export function tokenizerOf(session: Session, folder: string): Tokenizer {
  return async (texts, specialTokens) => {
    const response = await session.call("tokenize", { folder, texts, specialTokens });
    return { tokens: response.texts.map(({ ids }) => ids), endOfText: response.endOfText };
  };
}

/** Leaves out special tokens. */
export async function textsOf(
  session: Session,
  folder: string,
  sequences: readonly number[][],
): Promise<string[]> {
  const request = { folder, sequences: sequences.map((ids) => ({ ids })) };
  return (await session.call("detokenize", request)).texts;
}
