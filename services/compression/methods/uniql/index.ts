/** "UniQL: Unified Quantization and Low-rank Compression for Adaptive Edge LLMs". */
import type { Static } from "@sinclair/typebox";
import type { Chart } from "../../charts";
import { InputError } from "../../errors";
import { closenessOf, scoredTokens, Scorer } from "../../evaluate/scorer";
import type { Checkpoint } from "../../formats/checkpoint";
import type { Layout, Rate, Rates } from "../../formats/layout";
import type { Revision } from "../../formats/save-checkpoint";
import { loadedBytes, storedBytes, type Content } from "../../formats/storage";
import { product, sum } from "../../numbers";
import { maskArtifact } from "../../pruning/channel-mask";
import { extraHeadWarnings } from "../../pruning/extra-heads";
import { cutToRate, UNCUT } from "../../pruning/rates";
import { gptqBytes } from "../../quantization/gptq";
import { roundByGptq, VALUES_PER_GPTQ_SLAB } from "../../quantization/gptq-walk";
import { measurePeaks } from "../../quantization/half-precision";
import { bitsPerWeight, roundedToNearest } from "../../quantization/quantized-model";
import { requirePrunable } from "../../structure/refusals";
import { divergence } from "../../tensor/kernels";
import type { Session } from "../../tensor/session";
import { planTuning, roundedRate, shortness } from "../../train/model-tuning";
import type { Method, Stage } from "../method";
import { repairedBiases, type ChannelMeans } from "./biases";
import { quantizationOf } from "./grids";
import { layerRates, narrowable, prepareRates } from "./layer-rates";
import { tuneForRates, type Tuned } from "./masked-lora";
import { Options, UNQUANTIZED, type Settings } from "./options";
import { canRotate, hadamard, rotated } from "./rotation";
import { sortable, sortModel } from "./sorting";

const LEARNING_RATE = 1e-3;
/** A tied table's errors reach both the first block and every logit. */
const LEAST_TIED_BITS = 8;
const RANGE_POWER = 3;
const REVIEW_SAMPLES = 64;
/** A weight that is merged and turned, in FP32, with the steps between. */
const BYTES_WHILE_TURNING = 16;

function settle(input: Layout, options: Static<typeof Options>): Settings {
  const isRounded = options.bits !== UNQUANTIZED;
  for (const field of ["bits", "tableBits"] as const) {
    const bits = options[field] ?? UNQUANTIZED;
    if (bits > 8 && bits < UNQUANTIZED)
      throw new InputError("Use 2 to 8, or 16 for no rounding.", field);
  }
  if (!isRounded && (options.tableBits ?? UNQUANTIZED) !== UNQUANTIZED)
    throw new InputError("With bits: 16, nothing is rounded. Leave this out.", "tableBits");
  if (options.rotate && !canRotate(input))
    throw new InputError(
      "This model's norms subtract a mean, which a turn would change. Leave this out.",
      "rotate",
    );
  const { tied } = input.architecture;
  const { rotate = isRounded && canRotate(input) && !tied } = options;
  return {
    ...options,
    rates: [...new Set(options.rates)].sort((a, b) => a - b),
    rotate,
    tableBits: options.tableBits ?? Math.max(options.bits, tied && !rotate ? LEAST_TIED_BITS : 0),
    learningRate:
      options.learningRate ?? roundedRate(LEARNING_RATE * Math.min(shortness(options.steps), 1)),
  };
}

function turnable(layout: Layout, { rotate }: Settings): Layout {
  return rotate && layout.architecture.tied ? layout.untied() : layout;
}

/** The sorted model with its adapters merged, and its stream turned. */
function merged(
  sorted: Checkpoint,
  { merged: contents }: Tuned,
  settings: Settings,
  seed: number,
): Revision {
  const layout = turnable(sorted.layout, settings);
  if (!settings.rotate) return { layout, contents };
  const { head } = layout.architecture;
  const weights = (name: string) => contents.get(name) ?? sorted.tensor(name);
  const untied = (name: string) => weights(name === head ? sorted.layout.headWeight : name);
  return {
    layout,
    contents: new Map([...contents, ...rotated(layout, untied, hadamard(layout.width, seed))]),
  };
}

async function quantized(
  stage: Stage,
  settings: Settings,
): Promise<Revision & { details?: object }> {
  const { session, input } = stage;
  const whole = input.asRevision();
  if (settings.bits === UNQUANTIZED) return whole;
  const quantization = quantizationOf(input.layout, settings, await measurePeaks(session, input));
  const gptq = await roundByGptq(stage, quantization, {
    ...settings,
    sequential: false,
    power: RANGE_POWER,
  });
  const contents = new Map<string, Content>(whole.contents);
  for (const one of quantization.linears)
    contents.set(
      one.linear.weight,
      gptq.contents.get(one.linear.weight) ?? roundedToNearest(input, one, RANGE_POWER),
    );
  const { layout } = quantization;
  return { layout, contents, details: { bitsPerWeight: bitsPerWeight(layout), ...gptq.details } };
}

function blockValues(layout: Layout): number {
  return sum(layout.linears().map(({ weight }) => product(layout.entry(weight).shape)));
}

function rateCharts(influences: number[], { rates, temperature }: Settings): Chart[] {
  const byBlock = {
    kind: "bars",
    x: "Block",
    categories: influences.map((_, block) => String(block)),
  } as const;
  const shares = rates
    .filter((rate) => rate > 0)
    .map((rate) => [`At ${rate}`, layerRates(influences, rate, temperature)] as const);
  return [
    {
      ...byBlock,
      id: "influence",
      title: "Influence by block",
      note: "One less the mean cosine between a block's input and its output.",
      y: "Influence",
      bars: { Influence: influences },
    },
    ...(shares.length > 0
      ? [
          {
            ...byBlock,
            id: "rates",
            title: "Share cut by block",
            note: "Before the widths are rounded.",
            y: "Share",
            bars: Object.fromEntries(shares),
          },
        ]
      : []),
  ];
}

/** `layout` says in which type they are stored. */
async function withBiases(
  session: Session,
  plain: Checkpoint,
  layout: Layout,
  rates: Rates,
  means: ChannelMeans,
): Promise<Rates> {
  const repaired: Record<string, Rate> = {};
  for (const [name, rate] of Object.entries(rates)) {
    const biases = repairedBiases(layout, (weight) => plain.tensor(weight), means, rate);
    const fetched = await session.fetch(
      biases.map(([tensor, bias]) => bias.cast(layout.entry(tensor).dtype)),
    );
    repaired[name] = {
      ...rate,
      biases: Object.fromEntries(biases.map(([bias], at) => [bias, fetched[at].values])),
    };
  }
  return repaired;
}

function withRates(layout: Layout, rates: Rates): Layout {
  return Object.keys(rates).length > 0 ? layout.withRates(rates) : layout;
}

export const uniql: Method<typeof Options, Settings> = {
  name: "uniql",
  version: 1,
  summary:
    "Sorts every block's channels, tunes and quantizes once. The result is cut to any prepared rate as it loads.",
  options: Options,
  mainOptions: ["rates", "bits", "groupSize", "steps"],

  plan(input, options) {
    requirePrunable(input);
    const settings = settle(input, options);
    const { blocks } = input.architecture;
    const plain = turnable(sortable(input), settings);
    const quantization =
      settings.bits === UNQUANTIZED ? undefined : quantizationOf(plain, settings);
    const layout = withRates(
      quantization?.layout ?? plain,
      prepareRates(
        plain,
        blocks.map(() => 0),
        settings,
      ),
    );
    const largest = Math.max(...[...plain.entries.values()].map(({ shape }) => product(shape)));
    const rounding = gptqBytes(
      blocks,
      quantizationOf(plain, { ...settings, bits: 2, groupSize: 0, tableBits: UNQUANTIZED }).linears,
      VALUES_PER_GPTQ_SLAB,
    );
    const training = settings.steps > 0 && {
      ...planTuning(settings),
      wholeModel: "Set steps: 0, which sorts and quantizes a block at a time.",
    };
    const wholeHeads = blocks.some((block) => block.heads && !narrowable(block));
    return {
      data: ["calibration"],
      ...training,
      options: settings,
      layout,
      workingBytes: Math.max(rounding, BYTES_WHILE_TURNING * largest),
      comparesModels: true,
      keepsSize: !quantization,
      unevenness:
        "Its channels are reordered for its own loader. Use quantize, after ddp with budget: layer.",
      warnings: [
        ...(wholeHeads
          ? [
              "uniql leaves this model's attention whole: its heads are latent, clipped or in unequal groups. Each rate saves less than it says.",
            ]
          : []),
        ...extraHeadWarnings(input, layout),
      ],
    };
  },

  async run(stage, settings) {
    const { session, input, progress } = stage;
    const [sortedAt, tunedAt] = settings.steps > 0 ? [0.15, 0.8] : [0.45, 0.45];
    const { sorted, influences, means, axes } = await session.nested(async (inner) => {
      const made = await sortModel(
        { ...stage, session: inner },
        settings,
        progress.part(0, sortedAt, "sorting"),
      );
      return {
        ...made,
        sorted: await input.revised(inner, made.revision, await stage.newFolder()),
      };
    });
    rateCharts(influences, settings).forEach(progress.draw);
    const rates = prepareRates(sorted.layout, influences, settings);

    const tuned = await tuneForRates(
      { ...stage, input: sorted },
      rates,
      means,
      settings,
      progress.part(sortedAt, tunedAt, "tuning"),
    );
    const revision = merged(sorted, tuned, settings, stage.seed);
    const plain =
      revision.contents.size > 0
        ? await sorted.revised(session, revision, await stage.newFolder())
        : sorted;
    const { layout, contents, details } = await quantized(
      { ...stage, input: plain, progress: progress.part(tunedAt, 1) },
      settings,
    );
    return {
      layout: withRates(layout, await withBiases(session, plain, layout, rates, means)),
      contents,
      details: { influences, validationLoss: tuned.validationLoss, ...details },
      artifacts: [maskArtifact("uniql", axes, rates)],
    };
  },

  /** Each rate, as it is loaded. */
  async review({ session, parent, result, heldOut }) {
    const { layout } = result;
    const scorer = await Scorer.open(
      session,
      await parent.load(session),
      heldOut.slice(0, REVIEW_SAMPLES),
    );
    const { kl, esap, nll } = divergence(scoredTokens);
    const rates = [];
    for (const [name, rate] of Object.entries({ 0: UNCUT, ...layout.rates })) {
      const [scores] = await session.nested(async (inner) =>
        scorer.score(await result.loadAt(inner, Number(name)), [[]], { kl, esap, nll }),
      );
      const cut = cutToRate(layout, rate).layout;
      rates.push({
        rate: Number(name),
        achieved: 1 - blockValues(cut) / blockValues(layout),
        bytes: storedBytes(cut),
        residentBytes: loadedBytes(cut),
        ...closenessOf(scores),
        perplexity: Math.exp(scores.nll.perToken),
      });
    }
    return { rates };
  },
};
