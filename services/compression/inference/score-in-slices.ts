import type { Model } from "../model/model";
import { Progress } from "../progress";
import type { Savepoints } from "../stage/savepoints";
import type { Sample } from "../tensor/sample";
import type { Session } from "../tensor/session";
import type { Tensor } from "../tensor/tensor";
import { Scorer } from "./scorer";

export const TOKENS_PER_SLICE = 2 ** 14;
/** Raise the number when what is saved, or what it means, changes. */
const SAVED_SUMS = "sums 1";

export interface SlicedScoring<Metric extends string> {
  model: Model;
  reference?: Model;
  samples: readonly Sample[];
  metrics: Readonly<Record<Metric, Tensor>>;
  savepoints?: Savepoints;
}

/** Saved work is at most this many slices apart. */
const MOST_SLICES_AT_ONCE = 64;

/** An offloaded model is read again for each call, so a call takes as many slices as there is room for. */
export function slicesAtOnce({ settings }: Session, model: Model, tokensPerSlice: number): number {
  // A token has an FP32 state in two models, at two blocks.
  const sliceBytes = 4 * 4 * model.hiddenSize * tokensPerSlice;
  return Math.min(1 + Math.floor((settings.spareBytes ?? 0) / sliceBytes), MOST_SLICES_AT_ONCE);
}

/** Takes whole samples from `start` until they have `least` tokens. */
export function sliceFrom(
  samples: readonly Sample[],
  start: number,
  least = TOKENS_PER_SLICE,
): Sample[] {
  let end = start;
  for (let tokens = 0; end < samples.length && tokens < least; end++) {
    tokens += samples[end].tokens.length;
  }
  return samples.slice(start, end);
}

/** Each metric's sum over each sample. Memory does not grow with the samples, and work can resume. */
export async function scoreInSlices<Metric extends string>(
  session: Session,
  { model, reference, samples, metrics, savepoints }: SlicedScoring<Metric>,
  progress = new Progress(),
): Promise<Record<Metric, number[]>> {
  const names = Object.keys(metrics) as Metric[];
  const none = Object.fromEntries(names.map((name) => [name, [] as number[]])) as Record<
    Metric,
    number[]
  >;
  const sums = (await savepoints?.load<typeof none>(SAVED_SUMS))?.value ?? none;
  const tokens = TOKENS_PER_SLICE * slicesAtOnce(session, model, TOKENS_PER_SLICE);

  for (let done = sums[names[0]].length; done < samples.length; done = sums[names[0]].length) {
    const slice = sliceFrom(samples, done, tokens);
    const part = progress.part(done / samples.length, (done + slice.length) / samples.length);
    const [scores] = await session.nested(async (inner) =>
      (await Scorer.open(inner, reference, slice)).score(model, [[]], metrics, part),
    );
    if (!names.every((name) => Number.isFinite(scores[name].perToken))) {
      throw new Error("The model's logits on the evaluation data are not finite.");
    }
    for (const name of names) sums[name].push(...scores[name].sums);
    if (done + slice.length < samples.length) await savepoints?.offer(SAVED_SUMS, sums);
  }
  return sums;
}
