import type { RenderChatsResponse } from "../tensor/generated/sidecar";
import type { Session } from "../tensor/session";

export interface Encoded {
  tokens: number[][];
  endOfText?: number;
}

export interface Tokenizer {
  /** With `specialTokens`, each text gets those that the model expects around a sequence. */
  (texts: string[], specialTokens: boolean): Promise<Encoded>;
  /** Each chat is the arguments of `apply_chat_template`. A model with no template gives no renderings. */
  render(chats: readonly object[]): Promise<RenderChatsResponse>;
  /** Gives texts without their special tokens. */
  decode(sequences: readonly number[][]): Promise<string[]>;
}

/** The tokenizer in a model's folder, which transformers runs in the sidecar. */
export function tokenizerOf(session: Session, folder: string): Tokenizer {
  async function tokenize(texts: string[], specialTokens: boolean): Promise<Encoded> {
    const response = await session.call("tokenize", { folder, texts, specialTokens });
    return { tokens: response.texts.map(({ ids }) => ids), endOfText: response.endOfText };
  }
  const render: Tokenizer["render"] = (chats) =>
    session.call("renderChats", { folder, chats: chats.map((chat) => JSON.stringify(chat)) });
  const decode: Tokenizer["decode"] = (sequences) => textsOf(session, folder, sequences);
  return Object.assign(tokenize, { render, decode });
}

/** Decodes token sequences to text, without special tokens. */
export async function textsOf(
  session: Session,
  folder: string,
  sequences: readonly number[][],
): Promise<string[]> {
  const request = { folder, sequences: sequences.map((ids) => ({ ids })) };
  return (await session.call("detokenize", request)).texts;
}
