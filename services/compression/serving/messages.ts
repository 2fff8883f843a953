/** What a gateway asks of a worker that serves, and what it is told. All of it is JSON. */

export interface Sampling {
  /** A temperature of 0 means greedy decoding. */
  temperature: number;
  topP: number;
  /** A value below 1 keeps every token. */
  topK?: number;
  minP?: number;
  /** As in `transformers`, this counts the prompt's tokens too. */
  repetitionPenalty?: number;
  presencePenalty: number;
  frequencyPenalty: number;
  /** Pairs of a token, and what is added to its logit. */
  biases: [token: number, bias: number][];
  /** If log probabilities are wanted, this many of the likeliest tokens get theirs too. */
  likeliest?: number;
}

/** One continuation of one prompt. */
export interface Writing extends Sampling {
  prompt: string | number[];
  maxTokens: number;
  stops: string[];
  ignoresEnd?: boolean;
  seed: number;
  /** Whether the returned text starts with the prompt. */
  echo: boolean;
}

export interface ServingRequest extends Writing {
  /** The model's files, as in an ordinary checkpoint. */
  files: { path: string; bytes: number; sha256: string }[];
}

export interface ScoredToken {
  text: string;
  logProbability: number;
  likeliest: [text: string, logProbability: number][];
}

export interface Piece {
  text: string;
  /** The tokens generated since the last piece. */
  tokens?: ScoredToken[];
  /** Only the last piece has this. */
  end?: { reason: "stop" | "length"; promptTokens: number; newTokens: number };
}

export interface Refusal {
  /**
   * `busy` and `crowded` are temporary. After `busy` or `memory`, another worker may accept the
   * request.
   */
  cause: "input" | "memory" | "busy" | "crowded" | "failure";
  message: string;
  field?: string;
}

export type ServingReply = Piece | { refusal: Refusal };

export class RefusedError extends Error {
  override readonly name = "RefusedError";

  constructor(readonly refusal: Refusal) {
    super(refusal.message);
  }
}
