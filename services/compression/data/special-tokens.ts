/** The tokens that a tokenizer puts around a text. Text that has them already does not get them twice. */
import type { Tokenizer } from "./tokenizer";

export class SpecialTokens {
  private constructor(
    private readonly opening: readonly number[],
    private readonly closing: readonly number[],
    private readonly endOfText: readonly number[],
  ) {}

  static async of(tokenize: Tokenizer): Promise<SpecialTokens> {
    const [bare] = (await tokenize(["a"], false)).tokens;
    const { tokens, endOfText } = await tokenize(["a"], true);
    const start = Math.max(tokens[0].indexOf(bare[0]), 0);
    return new SpecialTokens(
      tokens[0].slice(0, start),
      tokens[0].slice(start + bare.length),
      endOfText === undefined ? [] : [endOfText],
    );
  }

  /** Starts a sequence. */
  opened(tokens: number[]): number[] {
    const isOpen = this.opening.every((token, at) => tokens[at] === token);
    return isOpen ? tokens : this.opening.concat(tokens);
  }

  /** Gives a whole text as the tokenizer would. */
  around(tokens: number[]): number[] {
    return endingIn(this.opened(tokens), this.closing);
  }

  /** Ends an answer, so that a model trained on it learns to stop. */
  ended(tokens: number[]): number[] {
    return endingIn(tokens, this.endOfText);
  }
}

function endingIn(tokens: number[], ending: readonly number[]): number[] {
  const isThere = ending.every((token, at) => tokens.at(at - ending.length) === token);
  return isThere ? tokens : tokens.concat(ending);
}
