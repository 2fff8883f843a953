/**
 * The Fisher estimate of KL. Draw a token at each position from the model's own distribution, and
 * let g be the gradient of those tokens' summed log-probabilities at a module's output. If a change
 * moves that output by d, then KL(original ‖ changed) is about half the mean of (g · d)² over the
 * tokens and the draws. The estimates of different modules add up.
 */
import { drawnTokens } from "../../inference/generate";
import { sliceFrom, slicesAtOnce } from "../../inference/score-in-slices";
import { scoredTokens } from "../../inference/scorer";
import type { Model } from "../../model/model";
import { range, sum } from "../../numbers";
import type { Progress } from "../../progress";
import { seedFor } from "../../random";
import type { Stage } from "../../stage/method";
import { type Savepoints, within } from "../../stage/savepoints";
import { gradientObserver, type Observer, type Overlay } from "../../tensor/overlay";
import { type Sample, scoredCount } from "../../tensor/sample";
import type { Session } from "../../tensor/session";
import { Tensor } from "../../tensor/tensor";

export const DRAWS = 2;
/** Work is saved after about this many tokens. */
const TOKENS_PER_SLICE = 2 ** 12;
/** Raise the number when what is saved, or what it means, changes. */
const SAVED_SUMS = "fisher sums 1";

export interface Estimation {
  session: Session;
  model: Model;
  samples: readonly Sample[];
  seed: number;
  progress: Progress;
  savepoints?: Savepoints;
  /** Default: `DRAWS`. */
  draws?: number;
}

/** Estimates on the stage's input, with the first samples that hold `tokens`. `name` tells apart the saved work. */
export async function estimationIn(
  { session, input, seed, savepoints }: Pick<Stage, "session" | "input" | "seed" | "savepoints">,
  name: string,
  {
    samples,
    tokens = Infinity,
    progress,
  }: Pick<Estimation, "samples" | "progress"> & { tokens?: number },
): Promise<Estimation> {
  return {
    session,
    model: await input.load(session),
    samples: sliceFrom(samples, 0, tokens),
    seed,
    progress,
    savepoints: within(savepoints, name),
  };
}

export interface Slice {
  samples: Sample[];
  /** The drawn tokens' negative log-probabilities, for each draw. */
  losses: Tensor[];
  progress: Progress;
  /** How many slices are done after this one, which may stand for several. */
  done: number;
}

/** Gives the slices after the first `done`. Their draws are the same however many are taken at once. */
export function slicesOf(
  estimation: Estimation,
  done: number,
  atOnce = slicesAtOnce(estimation.session, estimation.model, TOKENS_PER_SLICE),
): Slice[] {
  const { samples, seed, progress, draws = DRAWS } = estimation;
  const single: { start: number; end: number; uniforms: Tensor }[] = [];
  for (let start = 0; start < samples.length;) {
    const own = sliceFrom(samples, start, TOKENS_PER_SLICE);
    const shape = [draws, sum(own.map(scoredCount))];
    const uniforms = Tensor.uniform(shape, seedFor(seed, `fisher ${start}`));
    single.push({ start, end: start + own.length, uniforms });
    start += own.length;
  }

  const { logits, positions } = scoredTokens;
  return range(Math.ceil((single.length - done) / atOnce)).map((index) => {
    const first = done + index * atOnce;
    const joined = single.slice(first, first + atOnce);
    const [{ start }, { end }] = [joined[0], joined[joined.length - 1]];
    const uniforms = Tensor.concatenate(
      joined.map((one) => one.uniforms),
      1,
    );
    const drawn = drawnTokens(logits.detach(), uniforms.indexSelect(1, positions));
    return {
      samples: samples.slice(start, end),
      losses: range(draws).map((draw) => logits.crossEntropy(drawn.select(0, draw))),
      progress: progress.part(start / samples.length, end / samples.length),
      done: first + joined.length,
    };
  });
}

/** Gives the factor that turns a sum of (g · d)² over all tokens and draws into KL. */
export function klPerSquare({ samples, draws = DRAWS }: Estimation): number {
  return 0.5 / (draws * sum(samples.map(scoredCount)));
}

/** Each observer gives a list of sums of (g · d)². Returns those lists as KL. */
export async function estimateKl(
  estimation: Estimation,
  observers: Observer[],
): Promise<number[][]> {
  const { session, model, savepoints } = estimation;
  const saved = await savepoints?.load<{ done: number; sums: number[][] }>(SAVED_SUMS);
  let sums = saved?.value.sums ?? [];
  for (const { samples, done, ...observing } of slicesOf(estimation, saved?.value.done ?? 0)) {
    const added = await session.nested(async (inner) =>
      inner.fetch(await model.in(inner).observe(samples, observers, observing)),
    );
    // JSON has no room for a sum that is not finite. The largest FP32 number ranks last all the same.
    sums = added.map(({ values }, at) =>
      values.map((value, index) => (sums[at]?.[index] ?? 0) + (value < 3e38 ? value : 3e38)),
    );
    await savepoints?.offer(SAVED_SUMS, { done, sums });
  }
  const factor = klPerSquare(estimation);
  return sums.map((own) => own.map((value) => factor * value));
}

export interface ModuleChanges {
  module: string;
  /** Each change is some overlays inside the module. */
  changes: readonly Overlay[][];
}

/** Estimates the KL of each change to each module. A change runs only its own module. */
export function klOfChanges(
  estimation: Estimation,
  modules: readonly ModuleChanges[],
): Promise<number[][]> {
  const observers = modules.map(({ module, changes }) =>
    gradientObserver(
      module,
      "sum",
      ({ output, gradients, changed }) => {
        const squares = changed.map((other, at) => {
          if (changes[at].length === 0) return Tensor.of(0, "F64");
          const moved = other.cast("F32").sub(output);
          return gradients.mul(moved).sum(-1).cast("F64").pow(2).sum();
        });
        return Tensor.stack(squares);
      },
      changes,
    ),
  );
  return estimateKl(estimation, observers);
}
