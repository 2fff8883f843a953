/** One of llama.cpp's types for each tensor, within a budget for the GGUF file. */
import { cheapestWithin, withRestSpent } from "../../algorithms/search/knapsack";
import type { Curves } from "../../algorithms/search/space";
import { storedBytes } from "../../checkpoint/storage";
import { formatForRows, GGML_FORMATS, gridKindNamed } from "../../encodings";
import { InputError } from "../../errors";
import { EXPORTS } from "../../exports";
import { refusalOf } from "../../exports/plan-exports";
import type { Layout } from "../../model/layout";
import { product, sum } from "../../numbers";
import type { Folder } from "../../sources/folder";
import { bytesOf } from "../../tensor/dtype";
import type { Settings } from "./options";
import { gridFor, quantizationOf, type Target } from "./targets";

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
  /** What the budget leaves when every tensor has its first choice. */
  private spareBytes = 0;

  private constructor(
    readonly layout: Layout,
    targets: readonly Target[],
    private readonly files: Folder,
    private readonly maxBytes: number,
  ) {
    this.choices = targets.map((target) => choicesFor(layout, target));
    this.bytes = this.choices.map((own) =>
      own.map((one) => sum(Object.values(gridFor(layout, one).partTypes).map(bytesOf))),
    );
  }

  /** `files` has the tokenizer, which the GGUF file holds too. */
  static async open(
    layout: Layout,
    targets: readonly Target[],
    files: Folder,
    { maxBytes = Infinity }: Settings,
  ): Promise<TypeSpace> {
    if (layout.hasForms) {
      throw new InputError(
        "llama.cpp has no type for merged or factored weights. Use format: int.",
        "format",
      );
    }
    const refusal = await refusalOf("gguf", layout, files);
    if (refusal) throw new InputError(refusal, "format");
    const space = new TypeSpace(layout, targets, files, maxBytes);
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

  /** `curves` has the KL of each tensor's each choice. */
  async cheapest(curves: Curves): Promise<Target[]> {
    const costs = this.bytes.map((own) => own.map((bytes) => bytes - own[0]));
    // Headers and padding vary a little with the types, so any excess comes off the budget.
    for (let budget = this.spareBytes; budget >= 0;) {
      const [start] = cheapestWithin(costs, curves, budget);
      const picks = withRestSpent(start, costs, curves, budget);
      const targets = picks.map((pick, at) => this.choices[at][pick]);
      const excess = (await this.bytesWith(targets)) - this.maxBytes;
      if (excess <= 0) return targets;
      budget = sum(picks.map((pick, at) => costs[at][pick])) - excess;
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
