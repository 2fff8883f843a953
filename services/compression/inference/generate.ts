import type { Checkpoint } from "../checkpoint/checkpoint";
import { InputError } from "../errors";
import type { Layout } from "../model/layout";
import type { Model } from "../model/model";
import { range } from "../numbers";
import type { Overlay } from "../tensor/overlay";
import { compile } from "../tensor/program";
import type { Session } from "../tensor/session";
import type { Tensor } from "../tensor/tensor";
import { packedOverlays } from "./packed-model";
import { scoredTokens } from "./scorer";

/** Samples a token from the softmax of each row of logits, using a uniform draw from [0, 1). */
export function drawnTokens(logits: Tensor, draws: Tensor): Tensor {
  const cumulative = logits.softmax(-1).cumulativeSum(-1);
  // Scaled to the sum as it came out, so that a draw never falls beyond the last token.
  const threshold = draws.mul(cumulative.select(-1, -1)).unsqueeze(-1);
  return cumulative.less(threshold).sum(-1);
}

export function checkRequest(layout: Layout, prompt: readonly number[], count: number): void {
  const { vocabulary, architecture } = layout;
  if (prompt.length === 0) throw new InputError("The prompt is empty. Give at least one token.");
  const stray = prompt.find((id) => !Number.isInteger(id) || id < 0 || id >= vocabulary);
  if (stray !== undefined) {
    throw new InputError(`The prompt has the token ${stray}. Use 0 to ${vocabulary - 1}.`);
  }
  if (!Number.isInteger(count) || count < 1) {
    throw new InputError(`Cannot generate ${count} tokens. Ask for a whole number, from 1.`);
  }
  if (prompt.length + count > architecture.positions) {
    throw new InputError(
      `The model holds ${architecture.positions} tokens, and ${prompt.length} of prompt with ` +
        `${count} new ones are more. Shorten the prompt, or ask for fewer.`,
    );
  }
}

/** A checkpoint that is open for generating. */
export class TextGenerator {
  private constructor(
    private readonly session: Session,
    private readonly checkpoint: Checkpoint,
    readonly model: Model,
    readonly overlays: Overlay[],
  ) {}

  /** Opens a checkpoint packed, so that its weights stay as small in memory as on disk. */
  static async open(session: Session, checkpoint: Checkpoint): Promise<TextGenerator> {
    const model = await checkpoint.openModel(session, { keepPacked: true });
    const overlays = await packedOverlays(session, model, checkpoint.layout);
    return new TextGenerator(session, checkpoint, model, overlays);
  }

  /** Shares the session's decoded model, so that work which has loaded it needs no second copy. */
  static async onLoaded(session: Session, checkpoint: Checkpoint): Promise<TextGenerator> {
    return new TextGenerator(session, checkpoint, await checkpoint.load(session), []);
  }

  /**
   * Yields new tokens as they come; leaving the loop stops the work. `choose` is an expression in
   * the `logits` and `positions` of `scoredTokens`, and by default takes the likeliest token.
   */
  async *continue(
    prompt: readonly number[],
    count: number,
    choose = scoredTokens.logits.argMax(-1),
  ): AsyncGenerator<number> {
    for await (const [token] of this.continueTogether(prompt, 1, count, choose)) yield token;
  }

  /** Continues one prompt several times over. Yields each position's token in all the sequences. */
  async *continueTogether(
    prompt: readonly number[],
    sequences: number,
    count: number,
    choose: Tensor,
    cacheBytes = 0,
  ): AsyncGenerator<number[]> {
    checkRequest(this.checkpoint.layout, prompt, count);
    const responses = this.session.stream("generate", {
      model: this.model.handle,
      overlays: this.overlays,
      prompt: range(sequences).flatMap(() => prompt),
      count,
      choose: compile([choose]),
      sequences,
      cacheBytes,
    });
    for await (const { tokens } of responses) {
      for (let at = 0; at < tokens.length; at += sequences) yield tokens.slice(at, at + sequences);
    }
  }
}
