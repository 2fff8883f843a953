/**
 * "PuzzleMoE: Efficient Compression of Large Mixture-of-Experts Models via Sparse Expert Merging
 * and Bit-packed Inference"
 * https://arxiv.org/abs/2511.04805
 */
import { bitsPerWeight } from "../../algorithms/quantization/quantized-model";
import { measureNextBlock } from "../../algorithms/sequential/hessians";
import {
  type NextBlock,
  rewriteBlocks,
  type RewrittenBlock,
} from "../../algorithms/sequential/sequential-pass";
import { bytesOfEntry, type Content } from "../../checkpoint/storage";
import { LEAST_MAGNITUDE, MergedExperts } from "../../encodings/kinds/merged";
import { InputError } from "../../errors";
import type { Linear } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { product, sum } from "../../numbers";
import { formatPercent } from "../../quantities";
import { Random } from "../../random";
import type { Method, Stage } from "../../stage/method";
import { percent } from "../../stage/wording";
import { requireMoeLayers, withPlainWeights } from "../../stage/refusals";
import { mergingChart, usageChart } from "./charts";
import {
  addedUp,
  type Calibrated,
  type Layer,
  mergeExperts,
  pairCosts,
  sharesOf,
  type Tally,
} from "./layer";
import { Options, type Settings, UNQUANTIZED } from "./options";
import { cheapestPairs, randomPairs } from "./pairing";

const MOST_SPARSITY = 0.5;
const MOST_CODE_BITS = 8;
/** Merging a pair takes this many FP32 copies of one expert's matrix. */
const COPIES_OF_A_MATRIX = 12;
const NOTABLY_CLAMPED = 0.01;

interface Merging {
  layout: Layout;
  /** The keys are weight names. */
  formats: Map<string, MergedExperts>;
  expertTensors: Linear[];
}

function checkOptions({ sparsity, bits }: Settings): void {
  if (sparsity > MOST_SPARSITY) {
    throw new InputError(
      `Experts merge in pairs, which removes at most ${MOST_SPARSITY}. For more, set bits, or prune with evo-esap first.`,
      "sparsity",
    );
  }
  if (bits > MOST_CODE_BITS && bits !== UNQUANTIZED)
    throw new InputError(`Use 1 to ${MOST_CODE_BITS}, or ${UNQUANTIZED}.`, "bits");
}

function mergingOf(given: Layout, { sparsity, bits, groupSize }: Settings): Merging {
  const moeLayers = requireMoeLayers(given, "merge");
  // In floating point, 0.29 of 100 is a little under 29.
  const pairsOf = (experts: number): number => Math.floor(sparsity * experts + 1e-9);
  const merged = moeLayers.filter(({ experts }) => pairsOf(given.lengthOf(experts)) > 0);
  if (merged.length === 0) {
    const most = Math.max(...moeLayers.map(({ experts }) => given.lengthOf(experts)));
    const advice = most > 1 ? `Use at least ${Math.ceil(1000 / most) / 1000}.` : "Prune fewer.";
    throw new InputError(`${sparsity} of ${most} experts rounds to no pair. ${advice}`, "sparsity");
  }

  const expertTensors = merged.flatMap((moe) => moe.expertTensors);
  const input = withPlainWeights(given, expertTensors, "merged");
  const formats = new Map<string, MergedExperts>();
  const entries = expertTensors.map((linear) => {
    const shape = input.matrixShape(linear);
    const magnitudes =
      bits === UNQUANTIZED
        ? { singlesType: input.entry(linear.weight).dtype }
        : { bits, groupSize };
    const format = new MergedExperts(shape, pairsOf(shape[0]), magnitudes);
    formats.set(linear.weight, format);
    return [linear.weight, format.entry(linear.transposed)] as const;
  });
  return { layout: input.with(entries), formats, expertTensors };
}

function bytesOf(layout: Layout, expertTensors: readonly Linear[]): number {
  return sum(expertTensors.map(({ weight }) => bytesOfEntry(layout.entry(weight))));
}

/** Measures the experts' inputs, and advances the sequential pass through the unmerged block. */
async function calibrate(
  { session, sequentialPass, block }: NextBlock,
  { formats }: Merging,
): Promise<Calibrated[]> {
  const own = block.linears.filter(({ weight }) => formats.has(weight));
  const measured = await measureNextBlock(
    session,
    sequentialPass,
    own,
    "sum",
    (rows) => [rows.pow(2).sum(0)],
    true,
  );
  return measured.map(({ values: [squares], tokens }, at) => {
    return {
      linear: own[at],
      format: formats.get(own[at].weight) as MergedExperts,
      squares,
      tokens,
    };
  });
}

async function mergeBlock(
  { input, seed }: Stage,
  next: NextBlock,
  block: number,
  merging: Merging,
  settings: Settings,
): Promise<RewrittenBlock<Layer | null>> {
  const { session } = next;
  const contents = new Map<string, Content>();
  const expertTensors = await calibrate(next, merging);
  if (expertTensors.length === 0) return { contents, figures: null };

  const [{ format, tokens }] = expertTensors;
  const pairs =
    settings.pairing === "random"
      ? randomPairs(tokens.length, format.pairs, new Random(seed, `pairs of block ${block}`))
      : cheapestPairs(await pairCosts(session, input, expertTensors, settings), format.pairs);
  const tallies: Tally[] = [];
  for (const calibrated of expertTensors) {
    const { parts, tally } = await mergeExperts(session, input, calibrated, pairs, settings);
    contents.set(calibrated.linear.weight, parts);
    tallies.push(tally);
  }
  return { contents, figures: { block, pairs, tokens, tally: addedUp(tallies) } };
}

function warnOf(stage: Stage, layers: readonly Layer[], { clamped, entries }: Tally): void {
  const unseen = sum(
    layers.map(({ pairs, tokens }) => pairs.flat().filter((at) => tokens[at] === 0).length),
  );
  if (unseen > 0) {
    stage.warn(
      `${unseen} of the paired experts saw no calibration token, so their pairs were merged by ` +
        "magnitude alone. Calibrate on more text, or on more varied text.",
    );
  }
  if (clamped > NOTABLY_CLAMPED * entries) {
    stage.warn(
      `${formatPercent(clamped / entries)} of the merged weights are under ${LEAST_MAGNITUDE}, the ` +
        "least that a 16-bit word holds, and were rounded to that or to zero. With bits: 8 they would keep their scale.",
    );
  }
}

export const puzzleMoe: Method<typeof Options> = {
  name: "puzzle-moe",
  version: 1,
  summary:
    "Merges experts in pairs that share their magnitudes, and keep their own signs and masks. " +
    "A pair takes the bytes of one expert.",
  options: Options,
  mainOptions: ["sparsity", "pairing", "bits"],

  plan(input, settings) {
    checkOptions(settings);
    const { layout, expertTensors } = mergingOf(input, settings);
    if (bytesOf(layout, expertTensors) >= bytesOf(input, expertTensors)) {
      throw new InputError(
        "Such small groups need so many scales that the experts would not get smaller. Use larger ones, such as 128.",
        "groupSize",
      );
    }
    const workingBytes = Math.max(
      ...expertTensors.map(
        (linear) =>
          4 * COPIES_OF_A_MATRIX * product(input.matrixShape(linear).slice(1)) +
          3 * bytesOf(layout, [linear]),
      ),
    );
    return { options: settings, layout, data: ["calibration"], workingBytes };
  },

  async run(stage, settings) {
    const { input, session } = stage;
    const merging = mergingOf(input.layout, settings);
    const present = (figures: readonly (Layer | null)[]): Layer[] =>
      figures.filter((one) => one !== null);
    const { layout, contents, figures } = await rewriteBlocks<Layer | null>(
      stage,
      {
        layout: merging.layout,
        batches: session.batches(await stage.samples("calibration")),
        rewrite: (next, earlier) => mergeBlock(stage, next, earlier.length, merging, settings),
        passUnchanged: (next) => calibrate(next, merging),
        show: (all) => ({ chart: mergingChart(present(all)), latest: {} }),
      },
      stage.progress.part(0, 1, "merging layer by layer"),
    );

    const layers = present(figures);
    const total = addedUp(layers.map(({ tally }) => tally));
    stage.progress.draw(usageChart(layers));
    warnOf(stage, layers, total);
    const expertTensors = requireMoeLayers(layout, "merge").flatMap((moe) => moe.expertTensors);
    const details = {
      expertBytes: {
        before: bytesOf(input.layout, expertTensors),
        after: bytesOf(layout, expertTensors),
      },
      bitsPerWeight: bitsPerWeight(layout, expertTensors),
      ...sharesOf(total),
      clamped: total.clamped,
      layers: layers.map(({ block, pairs, tally }) => ({ block, pairs, ...sharesOf(tally) })),
    };
    return { layout, contents, details };
  },

  describe(_settings, { expertBytes }: { expertBytes: { before: number; after: number } }) {
    const saved = percent(1 - expertBytes.after / expertBytes.before);
    return `Merged experts in pairs that share their magnitudes, which saves ${saved} of the experts' bytes.`;
  },
};
