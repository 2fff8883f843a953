/** Self-generated data: text that a model samples for itself, where a recipe gives it none. */
import type { Checkpoint } from "../checkpoint/checkpoint";
import { encodePrompts } from "../data/prompts";
import { textsOf, tokenizerOf } from "../data/tokenizer";
import type { Layout } from "../model/layout";
import { clamp, range } from "../numbers";
import type { Progress } from "../progress";
import { seedFor } from "../random";
import type { Session } from "../tensor/session";
import { Tensor } from "../tensor/tensor";
import { drawnTokens, TextGenerator } from "./generate";
import { scoredTokens } from "./scorer";

export interface Writing {
  /** Each purpose has texts of its own, so that evaluation never meets what a stage has read. */
  purpose: "compression" | "evaluation";
  count: number;
  length: number;
}

const KV_CACHE_BYTES = 2 ** 29;
const MOST_AT_ONCE = 64;
/** The logits of this many texts are small beside their KV cache. */
const MOST_WITH_ROOM = 512;

/** Gives an upper bound on the bytes of one text's KV cache. */
export function cacheBytesPerText(layout: Layout, length: number): number {
  return 2 * 4 * layout.architecture.blocks.length * layout.hiddenSize * length;
}

/** The texts of one run, which are drawn by one seed. A step has room for at least one run. */
export function textsAtOnce(layout: Layout, { count, length }: Writing): number {
  return clamp(
    Math.floor(KV_CACHE_BYTES / cacheBytesPerText(layout, length)),
    1,
    Math.min(count, MOST_AT_ONCE),
  );
}

/** Each text is sampled from the model's own distribution, from the token that starts a document. */
export async function writeTexts(
  session: Session,
  checkpoint: Checkpoint,
  writing: Writing,
  seed: number,
  progress: Progress,
): Promise<string[]> {
  const { layout, path } = checkpoint;
  const { tokens, endOfText = 0 } = await encodePrompts(tokenizerOf(session, path), [""]);
  const start = [tokens[0].at(0) ?? endOfText];
  const length = Math.min(writing.length, layout.architecture.positions - 1);
  const generator = await TextGenerator.onLoaded(session, checkpoint);

  const run = textsAtOnce(layout, writing);
  const textBytes = cacheBytesPerText(layout, writing.length);
  const { spareBytes = 0, workBytes = 0 } = session.settings;
  // Each token reads all the weights, however many texts are written at once.
  const affordable = Math.min(run + (spareBytes + workBytes) / textBytes, MOST_WITH_ROOM);
  const runsAtOnce = Math.floor(affordable / run);

  const texts: string[] = [];
  while (texts.length < writing.count) {
    const count = Math.min(run * runsAtOnce, writing.count - texts.length);
    const runs = range(Math.ceil(count / run)).map((index) => {
      const first = texts.length + index * run;
      const shape = [length, Math.min(run, writing.count - first)];
      return Tensor.uniform(shape, seedFor(seed, `${writing.purpose} ${first}`));
    });
    const draws = Tensor.concatenate(runs, 1);
    const cacheBytes = Math.max((count - run) * textBytes - workBytes, 0);
    const choose = drawnTokens(
      scoredTokens.logits,
      draws.indexSelect(0, scoredTokens.positions).flatten(),
    );
    const sequences = Array.from({ length: count }, (): number[] => []);
    for await (const step of generator.continueTogether(start, count, length, choose, cacheBytes)) {
      step.forEach((token, at) => sequences[at].push(token));
      if (sequences[0].length % 8 === 0)
        progress.report((texts.length + (count * sequences[0].length) / length) / writing.count);
    }
    texts.push(...(await textsOf(session, path, sequences)));
  }
  return texts;
}
