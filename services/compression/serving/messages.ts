/** What a gateway asks of a worker that serves, and what it is told. All of it is JSON. */

export interface Sampling {
  /** 0 takes the likeliest token. */
  temperature: number;
  topP: number;
  presencePenalty: number;
  frequencyPenalty: number;
  /** Pairs of a token, and what is added to its logit. */
  biases: [token: number, bias: number][];
  /** Set if log probabilities are wanted: for how many of the likeliest tokens too. */
  likeliest?: number;
}

/** One continuation of one prompt. */
export interface Writing extends Sampling {
  prompt: string | number[];
  maxTokens: number;
  stops: string[];
  seed: number;
  /** Whether its text starts with the prompt. */
  echo: boolean;
}

export interface ServingRequest extends Writing {
  /** Those of an ordinary checkpoint. */
  files: { path: string; bytes: number; sha256: string }[];
}

export interface ScoredToken {
  text: string;
  logProbability: number;
  likeliest: [text: string, logProbability: number][];
}

export interface Piece {
  text: string;
  /** Since the last piece. */
  tokens?: ScoredToken[];
  /** Only in the last piece. */
  end?: { reason: "stop" | "length"; promptTokens: number; newTokens: number };
}

export interface Refusal {
  /** `busy` and `crowded` may pass, and another worker may do for `busy` and `memory`. */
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
