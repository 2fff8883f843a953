/**
 * Post-training quantization by round to nearest (RTN) or GPTQ, with optional mixed precision.
 *
 * "GPTQ: Accurate Post-Training Quantization for Generative Pre-trained Transformers"
 * https://arxiv.org/abs/2210.17323
 */
import {
  gptqBytes,
  quantizeByGptq,
  VALUES_PER_GPTQ_CHUNK,
} from "../../algorithms/quantization/gptq-model";
import { measurePeaks } from "../../algorithms/quantization/half-precision";
import { bitsPerWeight, quantizeByRtn } from "../../algorithms/quantization/quantized-model";
import { LARGEST_GENERATION } from "../../algorithms/search/fast";
import type { Content } from "../../checkpoint/storage";
import { product, sum } from "../../numbers";
import type { Method, Stage } from "../../stage/method";
import { gridPhrase } from "../../stage/wording";
import { BitWidthSpace } from "./bit-width-space";
import { searchBitWidths } from "./mixed-precision";
import { Options, powerOf, type Settings, settle } from "./options";
import { quantizationOf, targetsIn } from "./targets";

const FORMS_USE_RTN =
  "Merged and factored weights are quantized to integers by round to nearest, at the " +
  "stage's bit width. GPTQ, float formats and mixed precision apply only to the other " +
  "weights.";

export const quantize: Method<typeof Options, Settings> = {
  name: "quantize",
  version: 3,
  summary:
    "Quantizes weights to integers, FP8 or NVFP4, by round to nearest (RTN) or GPTQ. Can " +
    "choose each layer's bit width to meet a budget.",
  options: Options,
  mainOptions: ["bits", "groupSize", "rounding", "symmetric"],

  plan(given, options, _sources, { hasData }) {
    const settings = settle(options, hasData);
    const isSearched = settings.maxBytes !== undefined;
    const isGptq = settings.rounding === "gptq";
    const { layout: input, forms, targets: asked } = targetsIn(given, settings);
    let targets = asked;
    if (isSearched) {
      const space = new BitWidthSpace(input, targets, settings);
      targets = space.targetsAt(space.patterned()[0]);
    }
    const { layout, linears } = quantizationOf(input, targets);

    // The search holds FP32 scales and zero points for each bit width that it tries.
    const groups = sum(linears.map(({ grid }) => product(grid.groupsShape)));
    const searching = isSearched ? 8 * settings.widths.length * groups : undefined;
    const isTernary = targets.some(({ scheme }) => scheme.bits === 2 && scheme.symmetric);
    const advice =
      "A symmetric 2-bit grid uses three of its levels. Set symmetric: false, or use lr-qat.";
    return {
      options: settings,
      layout,
      data: isGptq || isSearched ? ["calibration"] : [],
      usesParent: isSearched,
      workingBytes: isGptq
        ? gptqBytes(input.architecture.blocks, linears, VALUES_PER_GPTQ_CHUNK)
        : searching,
      candidatesAtOnce: isSearched ? LARGEST_GENERATION : undefined,
      warnings: [
        ...(isTernary && settings.ranges === "minmax" ? [advice] : []),
        ...(forms.size > 0 && (isGptq || isSearched || settings.format !== "int")
          ? [FORMS_USE_RTN]
          : []),
      ],
    };
  },

  async run(stage, settings) {
    const { layout, forms, targets } = targetsIn(stage.input.layout, settings);
    const peaks = await measurePeaks(stage.session, stage.input);
    const isGptq = settings.rounding === "gptq";
    const searchShare = settings.maxBytes === undefined ? 0 : isGptq ? 0.7 : 1;
    const during = (start: number, end: number): Stage => ({
      ...stage,
      progress: stage.progress.part(start, end),
    });

    const searched =
      searchShare > 0
        ? await searchBitWidths(
            during(0, searchShare),
            new BitWidthSpace(layout, targets, settings),
            settings,
            peaks,
          )
        : undefined;
    const quantization = quantizationOf(layout, searched?.targets ?? targets, peaks);
    const power = powerOf(settings);
    const gptq = isGptq
      ? await quantizeByGptq(during(searchShare, 1), quantization, { ...settings, power })
      : undefined;

    const contents = new Map<string, Content>();
    for (const one of quantization.linears) {
      const { weight } = one.linear;
      contents.set(weight, gptq?.contents.get(weight) ?? quantizeByRtn(stage.input, one, power));
    }
    for (const [weight, form] of forms) contents.set(weight, form.parts(stage.input.parts(weight)));
    const details = {
      bitsPerWeight: bitsPerWeight(quantization.layout, [
        ...quantization.linears.map(({ linear }) => linear),
        ...[...forms.keys()].map((weight) => layout.asLinear(weight)),
      ]),
      ...searched?.details,
      ...gptq?.details,
    };
    return { layout: quantization.layout, contents, details };
  },

  describe(settings, { bitsPerWeight: bits }: { bitsPerWeight: number }) {
    const { format, maxBytes, overrides, rounding } = settings;
    const how = rounding === "gptq" ? "with GPTQ" : "rounding each to the nearest value";
    const grid = format === "int" ? gridPhrase(settings) : format.toUpperCase();
    const isMixed = maxBytes !== undefined || overrides.length > 0;
    const mixed = `precisions that vary by layer (${bits.toFixed(1)} bits per weight, with scales)`;
    return `Quantized the weights to ${isMixed ? mixed : grid}, ${how}.`;
  },
};
