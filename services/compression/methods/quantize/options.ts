import { Type, type Static } from "@sinclair/typebox";
import { activationOptions, fixedByActivations } from "../../algorithms/quantization/activations";
import { quantizeDefaults } from "../../algorithms/quantization/defaults";
import { GptqOptions, HESSIAN_DESCRIPTION, HESSIANS } from "../../algorithms/quantization/gptq";
import { fixedByFormat, gridOptions } from "../../algorithms/quantization/quantized-model";
import { ANY_GGUF_TYPE, GRID_KINDS } from "../../encodings";
import { InputError } from "../../errors";
import { LayerPattern } from "../../families/layer-patterns";
import { byteSize, choice, strict } from "../../stage/options";

const FORMATS = GRID_KINDS.map(({ name }) => name);

export const MAX_SLOWDOWN = 1.15;

const Override = Type.Object(
  {
    pattern: LayerPattern,
    skip: Type.Optional(Type.Boolean({ description: "Leaves these layers in 16 bits." })),
    format: Type.Optional(choice(FORMATS)),
    bits: Type.Optional(Type.Integer({ minimum: 2, maximum: 8 })),
    groupSize: Type.Optional(Type.Integer({ minimum: 0 })),
    symmetric: Type.Optional(Type.Boolean()),
  },
  strict,
);
export type Override = Static<typeof Override>;

export const Options = Type.Object({
  ...gridOptions,
  rounding: Type.Optional(
    choice(["nearest", "gptq"], {
      description:
        "The quantization algorithm. `nearest` (RTN) needs no data. `gptq` reads the calibration " +
        "data, and loses less. Default: `gptq` below 8 bits, if the recipe gives that data, " +
        "and always for `format: gguf`.",
    }),
  ),
  symmetric: Type.Optional(
    Type.Boolean({
      description:
        "An asymmetric grid adds a zero point to each group, and loses less. Default: true from 4 bits up.",
    }),
  ),
  format: choice([...FORMATS, ANY_GGUF_TYPE], {
    default: "int",
    description:
      "`fp8` is E4M3 with a scale for each output channel, and `nvfp4` is E2M1 in groups of 16. " +
      "Names such as `q4_k` are llama.cpp's types. Each sets `bits` and `groupSize`. `gguf` " +
      "chooses one of those types for each tensor, so that the GGUF file fits `maxBytes`.",
  }),
  ranges: Type.Optional(
    choice(["minmax", "search", "fit"], {
      description:
        "How clipping ranges are chosen. `search` minimises the quantization error at " +
        "`rangePower`. `fit` weighs each error by GPTQ's Hessian, and allows negative scales. " +
        "Default: `minmax` for RTN. For GPTQ, `fit`, or `search` at 8 bits.",
    }),
  ),
  rangePower: Type.Number({
    minimum: 1,
    maximum: 8,
    default: 3,
    description: "The p of the Lp quantization error that `ranges: search` minimises.",
  }),
  ...GptqOptions.properties,
  hessian: Type.Optional(
    choice(HESSIANS, { description: `${HESSIAN_DESCRIPTION} Default: \`inputs\`.` }),
  ),
  sequential: Type.Boolean({
    default: false,
    description:
      "For GPTQ: calibrates each block on the outputs of the quantized blocks before it, as in " +
      "the paper. That takes a second pass, and may lose a little less.",
  }),
  embeddings: Type.Optional(
    Type.Boolean({
      description:
        "Quantizes the token embeddings too, and with them a tied LM head. Default: only for `format: gguf`.",
    }),
  ),
  head: Type.Optional(
    Type.Boolean({
      description:
        "Quantizes the LM head too, and with it tied embeddings. Default: only for `format: gguf`.",
    }),
  ),
  ...activationOptions,
  overrides: Type.Array(Override, {
    default: [],
    maxItems: 256,
    description: "Other settings for some layers. Where several match, the later one's fields win.",
  }),
  maxBytes: Type.Optional(
    byteSize(
      "A budget for the weight files, which turns on mixed precision. A search by ESAP then " +
        "chooses the bit width of each layer, in place of `bits`. Layers that servers fuse get " +
        "the same. With `format: gguf`, the GGUF file fits it too.",
    ),
  ),
  widths: Type.Array(Type.Integer({ minimum: 2, maximum: 8 }), {
    default: [2, 3, 4, 5, 6, 8],
    minItems: 2,
    uniqueItems: true,
    description: "The bit widths that the mixed-precision search chooses from.",
  }),
  generations: Type.Integer({
    minimum: 0,
    maximum: 1000,
    default: 0,
    description:
      "The most generations of the mixed-precision search, after the start that the estimate of KL gives.",
  }),
  maxSlowdown: Type.Optional(
    Type.Number({
      minimum: 1,
      description:
        "For `format: gguf`: the most time that a CPU may spend on the chosen types, as a multiple " +
        `of its time with one type for all layers. Default: ${MAX_SLOWDOWN}.`,
    }),
  ),
});

export type Settings = Static<typeof Options> &
  Required<
    Pick<Static<typeof Options>, "ranges" | "rounding" | "symmetric" | "embeddings" | "head">
  >;

/** A scheme says how one layer is quantized. */
export type Scheme = Pick<Settings, "format" | "bits" | "groupSize" | "symmetric">;

/** At 8 bits, a level more or less gains nothing. */
function defaultRanges({ rounding, bits, maxBytes }: Static<typeof Options>): Settings["ranges"] {
  if (rounding !== "gptq") return "minmax";
  return bits < 8 || maxBytes !== undefined ? "fit" : "search";
}

export function settle(given: Static<typeof Options>, hasData?: boolean): Settings {
  const asked = { ...given, ...fixedByActivations(given) };
  const options = { ...asked, ...quantizeDefaults(asked, hasData) };
  if (options.activations && options.maxBytes !== undefined) {
    throw new InputError(
      "activations sets the weights' bit width, so there is none to choose. Leave one of them out.",
      "maxBytes",
    );
  }
  if (options.ranges === "fit" && options.rounding !== "gptq")
    throw new InputError("fit needs GPTQ's Hessians. Set rounding: gptq, or use search.", "ranges");
  if (options.hessian === "fisher" && (options.rounding !== "gptq" || options.sequential)) {
    throw new InputError(
      "fisher is for GPTQ on the unquantized model. Set rounding: gptq, and leave sequential out.",
      "hessian",
    );
  }
  const choosesTypes = options.format === ANY_GGUF_TYPE;
  if (choosesTypes && options.maxBytes === undefined) {
    throw new InputError(
      "gguf chooses types to fit a size. Set maxBytes, or name one type, such as q4_k.",
      "format",
    );
  }
  if (!choosesTypes && options.maxBytes !== undefined && options.format !== "int") {
    throw new InputError(
      `${options.format} has one bit width, so there is none to choose. Use format: int or ` +
        "format: gguf, or leave this out.",
      "maxBytes",
    );
  }
  return {
    ...options,
    ...(!choosesTypes && fixedByFormat(options)),
    ranges: options.ranges ?? defaultRanges(options),
    embeddings: options.embeddings ?? choosesTypes,
    head: options.head ?? choosesTypes,
    widths: options.widths.toSorted((a, b) => a - b),
  };
}

/** Returns the p of the Lp range search, or undefined for min-max ranges. */
export function powerOf({ ranges, rangePower }: Settings): number | undefined {
  return ranges === "search" || ranges === "fit" ? rangePower : undefined;
}
