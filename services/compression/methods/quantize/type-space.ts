/** One of llama.cpp's types for each tensor, within a budget for the GGUF file. */
import { cheapestWithin, withRestSpent } from "../../algorithms/search/knapsack";
import type { Curves } from "../../algorithms/search/space";
import { storedBytes } from "../../checkpoint/storage";
import { formatForRows, GGML_FORMATS, gridKindNamed } from "../../encodings";
import { GGML_TYPES } from "../../encodings/ggml/types";
import { InputError } from "../../errors";
import { EXPORTS } from "../../exports";
import { refusalOf } from "../../exports/plan-exports";
import { embeddingsOf, type Linear, moeLayersOf } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { product, sum } from "../../numbers";
import type { Folder } from "../../sources/folder";
import { bytesOf } from "../../tensor/dtype";
import { MAX_SLOWDOWN, type Settings } from "./options";
import { gridFor, quantizationOf, type Target } from "./targets";

/** Bisecting for the price of time takes this many steps, between these multiples of the first guess. */
const TIME_PRICE = { steps: 12, least: 2 ** -10, most: 2 ** 14 };
/** llama-quantize gives the LM head this type, or its fallback. */
const USUAL_HEAD = "q6_k";

/** How many of a tensor's weights are multiplied for each token. */
function activeWeights(layout: Layout, linear: Linear): number {
  const shape = layout.matrixShape(linear);
  const { architecture } = layout;
  if (!architecture.tied && linear.weight === embeddingsOf(architecture).embedding.weight) return 0;
  const moe = moeLayersOf(architecture).find(({ expertTensors }) =>
    expertTensors.some(({ weight }) => weight === linear.weight),
  );
  return product(shape.slice(-2)) * (moe?.topK ?? 1);
}

function timeOf(layout: Layout, target: Target): number {
  const type = GGML_TYPES.find(({ name }) => name === gridFor(layout, target).kind);
  return (type?.time ?? 0) * activeWeights(layout, target.linear);
}

function totalAt(values: Curves, picks: readonly number[]): number {
  return sum(picks.map((pick, at) => values[at][pick]));
}

function inFormat(target: Target, format: string): Target {
  return { ...target, scheme: { ...target.scheme, ...gridKindNamed(format).fixed, format } };
}

function choicesFor(layout: Layout, target: Target): Target[] {
  if (target.isPinned) return [target];
  const length = layout.matrixShape(target.linear).at(-1) ?? 0;
  const formats = GGML_FORMATS.filter((format) => formatForRows(format, length) === format);
  return formats.map((format) => inFormat(target, format));
}

export class TypeSpace {
  /** Each tensor's choices, from the fewest bytes up. */
  readonly choices: Target[][];
  private readonly bytes: number[][];
  /** The bytes beyond those of the tensor's first choice. */
  private readonly costs: number[][];
  /** What the budget leaves when every tensor has its first choice. */
  private spareBytes = 0;

  private constructor(
    readonly layout: Layout,
    targets: readonly Target[],
    private readonly files: Folder,
    private readonly maxBytes: number,
    private readonly maxSlowdown: number,
  ) {
    this.choices = targets.map((target) => choicesFor(layout, target));
    this.bytes = this.choices.map((own) =>
      own.map((one) => sum(Object.values(gridFor(layout, one).partTypes).map(bytesOf))),
    );
    this.costs = this.bytes.map((own) => own.map((bytes) => bytes - own[0]));
  }

  /** `files` has the tokenizer, which the GGUF file holds too. */
  static async open(
    layout: Layout,
    targets: readonly Target[],
    files: Folder,
    { maxBytes = Infinity, maxSlowdown = MAX_SLOWDOWN }: Settings,
  ): Promise<TypeSpace> {
    if (layout.hasForms) {
      throw new InputError(
        "llama.cpp has no type for merged or factored weights. Use format: int.",
        "format",
      );
    }
    const refusal = await refusalOf("gguf", layout, files);
    if (refusal) throw new InputError(refusal, "format");
    const space = new TypeSpace(layout, targets, files, maxBytes, maxSlowdown);
    const least = await space.bytesWith(space.choices.map(([smallest]) => smallest));
    if (least > maxBytes) {
      throw new InputError(
        `With the smallest type for every tensor, the file takes ${least} bytes. Allow that many, or prune first.`,
        "maxBytes",
      );
    }
    space.spareBytes = maxBytes - least;
    return space;
  }

  /** The larger of the GGUF file and the result's own weight files. */
  private async bytesWith(targets: readonly Target[]): Promise<number> {
    const { layout } = quantizationOf(this.layout, targets);
    return Math.max((await EXPORTS.gguf.plan(layout, this.files)).bytes, storedBytes(layout));
  }

  private picksWithin(budget: number, curves: Curves): number[] {
    const [start] = cheapestWithin(this.costs, curves, budget);
    return withRestSpent(start, this.costs, curves, budget);
  }

  /** The time of the usual file: the largest single type that fits, beside the usual LM head. */
  private usualTime(times: Curves): number {
    const picksFor = (format: string): number[] =>
      this.choices.map((own) => {
        const [{ linear }] = own;
        const asked = linear.weight === this.layout.headWeight ? USUAL_HEAD : format;
        const type = formatForRows(asked, this.layout.matrixShape(linear).at(-1) ?? 0);
        return Math.max(
          own.findIndex(({ scheme }) => scheme.format === type),
          0,
        );
      });
    const files = GGML_FORMATS.map(picksFor);
    const fitting = files.findLast((picks) => totalAt(this.costs, picks) <= this.spareBytes);
    return totalAt(times, fitting ?? files[0]);
  }

  /** The choice with the least KL that is fast enough. `curves` has the KL of each tensor's each choice. */
  best(curves: Curves): Promise<Target[]> {
    const times = this.choices.map((own) => own.map((one) => timeOf(this.layout, one)));
    const mostTime = this.maxSlowdown * this.usualTime(times);
    const priced = (price: number): Curves =>
      curves.map((own, at) => own.map((kl, choice) => kl + price * times[at][choice]));
    const unpriced = this.picksWithin(this.spareBytes, curves);
    if (totalAt(times, unpriced) <= mostTime) return this.cheapest(curves);

    // A Lagrange multiplier turns time into KL. The least one that meets the limit loses least.
    const guess = totalAt(curves, unpriced) / mostTime;
    let [low, high] = [guess * TIME_PRICE.least, guess * TIME_PRICE.most];
    for (let step = 0; step < TIME_PRICE.steps; step++) {
      const price = Math.sqrt(low * high);
      const time = totalAt(times, this.picksWithin(this.spareBytes, priced(price)));
      if (time <= mostTime) high = price;
      else low = price;
    }
    return this.cheapest(priced(high));
  }

  private async cheapest(curves: Curves): Promise<Target[]> {
    // Headers and padding vary a little with the types, so any excess comes off the budget.
    for (let budget = this.spareBytes; budget >= 0;) {
      const picks = this.picksWithin(budget, curves);
      const targets = picks.map((pick, at) => this.choices[at][pick]);
      const excess = (await this.bytesWith(targets)) - this.maxBytes;
      if (excess <= 0) return targets;
      budget = totalAt(this.costs, picks) - excess;
    }
    return this.choices.map(([smallest]) => smallest);
  }

  /** Spreads the bits evenly, as if all weights mattered alike and each bit quartered an error. */
  even(): Promise<Target[]> {
    const curves = this.bytes.map((own, at) => {
      const weights = product(this.layout.matrixShape(this.choices[at][0].linear));
      return own.map((bytes) => weights * 4 ** ((-8 * bytes) / weights));
    });
    return this.cheapest(curves);
  }
}
