/**
 * Post-training quantization by round to nearest (RTN) or GPTQ, with optional mixed precision.
 *
 * "GPTQ: Accurate Post-Training Quantization for Generative Pre-trained Transformers"
 * https://arxiv.org/abs/2210.17323
 */
import {
  activationSites,
  calibrateScales,
  staticSites,
  withActivationFormats,
} from "../../algorithms/quantization/activations";
import { fisherBytes } from "../../algorithms/quantization/fisher-factors";
import { gptqBytes, VALUES_PER_GPTQ_CHUNK } from "../../algorithms/quantization/gptq-model";
import { measurePeaks, type Peaks } from "../../algorithms/quantization/half-precision";
import { bitsPerWeight, fallbackWarnings } from "../../algorithms/quantization/quantized-model";
import { LARGEST_GENERATION } from "../../algorithms/search/fast";
import { tensorBytes } from "../../checkpoint/storage";
import { ANY_GGUF_TYPE } from "../../encodings";
import { layerName } from "../../families/architecture";
import { product, sum } from "../../numbers";
import type { Method, Stage } from "../../stage/method";
import { counted, gridPhrase, listed } from "../../stage/wording";
import { BitWidthSpace } from "./bit-width-space";
import { chooseTypes } from "./choose-types";
import { searchBitWidths } from "./mixed-precision";
import { Options, type Settings, settle } from "./options";
import { quantizeWeights } from "./rounding";
import { quantizationOf, type Target, type Targets, targetsIn } from "./targets";
import { TypeSpace } from "./type-space";

const FORMS_USE_RTN =
  "Merged and factored weights are quantized to integers by round to nearest, at the " +
  "stage's bit width. GPTQ, float formats and mixed precision apply only to the other " +
  "weights.";

function warningsFor({ forms, targets, misfits }: Targets, settings: Settings): string[] {
  const warnings: string[] = [];
  const isTernary = targets.some(({ scheme }) => scheme.bits === 2 && scheme.symmetric);
  if (isTernary && settings.ranges === "minmax") {
    warnings.push(
      "A symmetric 2-bit grid uses three of its levels. Set symmetric: false, or use lr-qat.",
    );
  }
  const isPlain =
    settings.rounding === "nearest" && !settings.maxBytes && settings.format === "int";
  if (forms.size > 0 && !isPlain) warnings.push(FORMS_USE_RTN);
  if (misfits.length > 0) {
    warnings.push(
      `llama.cpp's types need rows that are a multiple of 32, which leaves ${counted(misfits.length, "weight")} ` +
        `in 16 bits, such as ${layerName(misfits[0].linear)}.`,
    );
  }
  return warnings;
}

/** Chooses each target's bit width or type. */
async function search(
  stage: Stage,
  { layout, targets }: Targets,
  settings: Settings,
  peaks: Peaks,
): Promise<{ targets: Target[]; details: Record<string, unknown> }> {
  if (settings.format !== ANY_GGUF_TYPE)
    return searchBitWidths(stage, new BitWidthSpace(layout, targets, settings), settings, peaks);
  const space = await TypeSpace.open(layout, targets, stage.parent.folder, settings);
  return chooseTypes(stage, space, settings, peaks);
}

export const quantize: Method<typeof Options, Settings> = {
  name: "quantize",
  version: 5,
  summary:
    "Quantizes weights to integers, FP8, NVFP4 or llama.cpp's types, by round to nearest (RTN) " +
    "or GPTQ. Can choose each layer's precision to meet a budget.",
  options: Options,
  mainOptions: ["bits", "groupSize", "rounding", "symmetric"],

  async plan(given, options, _sources, { hasData, parent }) {
    const settings = settle(options, hasData);
    const choosesTypes = settings.format === ANY_GGUF_TYPE;
    const searchesWidths = settings.maxBytes !== undefined && !choosesTypes;
    const isGptq = settings.rounding === "gptq";
    const asked = targetsIn(given, settings);
    const input = asked.layout;
    let { targets } = asked;
    if (searchesWidths) {
      const space = new BitWidthSpace(input, targets, settings);
      targets = space.targetsAt(space.patterned()[0]);
    }
    if (choosesTypes)
      targets = await (await TypeSpace.open(input, targets, parent, settings)).even();
    const { layout, linears } = quantizationOf(input, targets);
    const sites = activationSites(layout, linears, settings);
    const readsData = isGptq || settings.maxBytes !== undefined || staticSites(sites).length > 0;

    // One search holds FP32 scales and zero points for each bit width, and the other a quantized model.
    const groups = sum(linears.map(({ grid }) => product(grid.groupsShape)));
    const searching = searchesWidths ? 8 * settings.widths.length * groups : undefined;
    const { blocks } = input.architecture;
    const factors = settings.hessian === "fisher" ? fisherBytes(blocks, linears) : 0;
    const rounding = isGptq
      ? gptqBytes(blocks, linears, VALUES_PER_GPTQ_CHUNK) + factors
      : searching;
    return {
      options: settings,
      layout: withActivationFormats(layout, sites),
      data: readsData ? ["calibration"] : [],
      usesParent: settings.maxBytes !== undefined,
      workingBytes: choosesTypes ? Math.max(rounding ?? 0, tensorBytes(layout)) : rounding,
      candidatesAtOnce: searchesWidths ? LARGEST_GENERATION : undefined,
      warnings: [
        ...warningsFor({ ...asked, targets }, settings),
        ...fallbackWarnings(
          linears.map((one, at) => ({ ...one, format: targets[at].scheme.format })),
        ),
      ],
    };
  },

  async run(stage, settings) {
    const asked = targetsIn(stage.input.layout, settings);
    const { layout, forms, targets } = asked;
    const peaks = await measurePeaks(stage.session, stage.input);
    const searchShare =
      settings.maxBytes === undefined ? 0 : settings.rounding === "gptq" ? 0.5 : 1;
    const during = (start: number, end: number): Stage => ({
      ...stage,
      progress: stage.progress.part(start, end),
    });

    const searched =
      searchShare > 0 ? await search(during(0, searchShare), asked, settings, peaks) : undefined;
    const quantization = quantizationOf(layout, searched?.targets ?? targets, peaks);
    const sites = activationSites(layout, quantization.linears, settings);
    const start = staticSites(sites).length > 0 ? (1 + 2 * searchShare) / 3 : searchShare;
    const calibrating = stage.progress.part(searchShare, start, "calibrating activations");
    const scales = await calibrateScales(stage, sites, calibrating);
    const { contents, ...rounded } = await quantizeWeights(
      during(start, 1),
      quantization,
      settings,
    );
    for (const [name, scale] of scales) contents.set(name, scale);
    for (const [weight, form] of forms) contents.set(weight, form.parts(stage.input.parts(weight)));
    const details = {
      bitsPerWeight: bitsPerWeight(quantization.layout, [
        ...quantization.linears.map(({ linear }) => linear),
        ...[...forms.keys()].map((weight) => layout.asLinear(weight)),
      ]),
      ...searched?.details,
      ...rounded.details,
    };
    return { layout: withActivationFormats(quantization.layout, sites), contents, details };
  },

  describe(settings, { bitsPerWeight: bits }: { bitsPerWeight: number }) {
    const { maxBytes, overrides, rounding } = settings;
    const how = rounding === "gptq" ? "with GPTQ" : "rounding each to the nearest value";
    const isMixed = maxBytes !== undefined || overrides.length > 0;
    const mixed = `precisions that vary by layer (${bits.toFixed(1)} bits per weight, with scales)`;
    const others = [
      settings.activations && `the activations to ${settings.activations.toUpperCase()}`,
      settings.kvCache && `the KV cache to ${settings.kvCache.toUpperCase()}`,
    ].filter((phrase) => phrase !== undefined);
    const done = `Quantized the weights to ${isMixed ? mixed : gridPhrase(settings)}, ${how}.`;
    return others.length > 0 ? `${done} Also quantized ${listed(others)}.` : done;
  },
};
