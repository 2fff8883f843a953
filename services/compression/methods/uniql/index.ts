/**
 * "UniQL: Unified Quantization and Low-rank Compression for Adaptive Edge LLMs"
 * https://arxiv.org/abs/2512.03383
 */
import { maskArtifact } from "../../algorithms/pruning/channel-mask";
import {
  gptqBytes,
  quantizeByGptq,
  VALUES_PER_GPTQ_CHUNK,
} from "../../algorithms/quantization/gptq-model";
import { measurePeaks } from "../../algorithms/quantization/half-precision";
import { bitsPerWeight, quantizeByRtn } from "../../algorithms/quantization/quantized-model";
import { planOptionalTuning } from "../../algorithms/train/model-tuning";
import type { Checkpoint, Revision } from "../../checkpoint/checkpoint";
import { savedRevision } from "../../checkpoint/save-checkpoint";
import type { Content } from "../../checkpoint/storage";
import { extraHeadWarnings } from "../../model/extra-heads";
import type { Layout, PreparedRates } from "../../model/layout";
import { product } from "../../numbers";
import type { Method, Stage } from "../../stage/method";
import { gridPhrase, listed, percent, withTraining } from "../../stage/wording";
import { requirePrunable } from "../../stage/refusals";
import { withBiases } from "./biases";
import { pruningRateCharts } from "./charts";
import { quantizationOf } from "./grids";
import { type Tuned, trainMaskedLora } from "./masked-lora";
import { Options, type Settings, settle, UNQUANTIZED } from "./options";
import { narrowable, preparePruningRates } from "./pruning-rates";
import { reviewPruningRates } from "./review";
import { hadamard, rotated } from "./rotation";
import { sortable, sortModel } from "./sorting";

const RANGE_POWER = 3;
/** Merging and rotating a weight in FP32 takes this many bytes per value, with intermediates. */
const BYTES_WHILE_ROTATING = 16;

function rotatable(layout: Layout, { rotate }: Settings): Layout {
  return rotate && layout.architecture.tied ? layout.untied() : layout;
}

/**
 * Merges the adapters into the sorted model, and rotates its residual stream if `rotate` is set.
 */
function merged(
  sorted: Checkpoint,
  { merged: contents }: Tuned,
  settings: Settings,
  seed: number,
): Revision {
  const layout = rotatable(sorted.layout, settings);
  if (!settings.rotate) return { layout, contents };
  const { head } = layout.architecture;
  const weights = (name: string) => contents.get(name) ?? sorted.tensor(name);
  const untied = (name: string) => weights(name === head ? sorted.layout.headWeight : name);
  return {
    layout,
    contents: new Map([...contents, ...rotated(layout, untied, hadamard(layout.hiddenSize, seed))]),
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
  const gptq = await quantizeByGptq(stage, quantization, {
    ...settings,
    sequential: false,
    power: RANGE_POWER,
  });
  const contents = new Map<string, Content>(whole.contents);
  for (const one of quantization.linears)
    contents.set(
      one.linear.weight,
      gptq.contents.get(one.linear.weight) ?? quantizeByRtn(input, one, RANGE_POWER),
    );
  const { layout } = quantization;
  return { layout, contents, details: { bitsPerWeight: bitsPerWeight(layout), ...gptq.details } };
}

function withPruningRates(layout: Layout, rates: PreparedRates): Layout {
  return Object.keys(rates).length > 0 ? layout.withPruningRates(rates) : layout;
}

export const uniql: Method<typeof Options, Settings> = {
  name: "uniql",
  version: 1,
  summary:
    "Sorts every block's channels, fine-tunes and quantizes once. The result is pruned to any " +
    "prepared pruning rate as it loads.",
  options: Options,
  mainOptions: ["rates", "bits", "groupSize", "steps"],

  plan(input, options) {
    requirePrunable(input);
    const settings = settle(input, options);
    const { blocks } = input.architecture;
    const plain = rotatable(sortable(input), settings);
    const quantization =
      settings.bits === UNQUANTIZED ? undefined : quantizationOf(plain, settings);
    const layout = withPruningRates(
      quantization?.layout ?? plain,
      preparePruningRates(
        plain,
        blocks.map(() => 0),
        settings,
      ),
    );
    const largest = Math.max(...[...plain.entries.values()].map(({ shape }) => product(shape)));
    const quantizing = gptqBytes(
      blocks,
      quantizationOf(plain, { ...settings, bits: 2, groupSize: 0, tableBits: UNQUANTIZED }).linears,
      VALUES_PER_GPTQ_CHUNK,
    );
    const wholeHeads = blocks.some((block) => block.heads && !narrowable(block));
    return {
      ...planOptionalTuning(settings, {
        wholeModel: "Set steps: 0, which sorts and quantizes a block at a time.",
      }),
      options: settings,
      layout,
      workingBytes: Math.max(quantizing, BYTES_WHILE_ROTATING * largest),
      comparesModels: true,
      keepsSize: !quantization,
      unevenness:
        "Its channels are reordered for its own loader. Use quantize, after ddp with budget: layer.",
      warnings: [
        ...(wholeHeads
          ? [
              "uniql leaves this model's attention whole: its heads are latent, clipped or in unequal " +
                "groups. Each pruning rate saves less than it says.",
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
        sorted: await savedRevision(inner, input, made.revision, await stage.newFolder()),
      };
    });
    pruningRateCharts(influences, settings).forEach(progress.draw);
    const rates = preparePruningRates(sorted.layout, influences, settings);

    const tuned = await trainMaskedLora(
      { ...stage, input: sorted },
      rates,
      means,
      settings,
      progress.part(sortedAt, tunedAt, "tuning"),
    );
    const revision = merged(sorted, tuned, settings, stage.seed);
    const plain =
      revision.contents.size > 0
        ? await savedRevision(session, sorted, revision, await stage.newFolder())
        : sorted;
    const { layout, contents, details } = await quantized(
      { ...stage, input: plain, progress: progress.part(tunedAt, 1) },
      settings,
    );
    return {
      layout: withPruningRates(layout, await withBiases(session, plain, layout, rates, means)),
      contents,
      details: { influences, ...tuned.details, ...details },
      artifacts: [maskArtifact("uniql", axes, rates)],
    };
  },

  review: reviewPruningRates,

  describe(settings) {
    const grid =
      settings.bits === UNQUANTIZED ? "" : `, and quantized it to ${gridPhrase(settings)}`;
    const done = `Prepared the model to be pruned by ${listed(settings.rates.map(percent))} as it loads${grid}.`;
    return withTraining(done, "it", settings);
  },

  rotation: ({ rotate }, hiddenSize, seed) => (rotate ? hadamard(hiddenSize, seed) : undefined),
};
