import { Type, type Static } from "@sinclair/typebox";
import { gridOptions } from "../../algorithms/quantization/quantized-model";
import { roundedLearningRate, shortness } from "../../algorithms/train/model-tuning";
import { trainingOptions } from "../../algorithms/train/train";
import { InputError } from "../../errors";
import { choice } from "../../stage/options";

export const Options = Type.Object({
  bits: gridOptions.bits,
  activationBits: Type.Optional(
    Type.Integer({
      minimum: 2,
      maximum: 8,
      description: "Bit width of each linear layer's inputs. Default: `bits`.",
    }),
  ),
  groupSize: Type.Integer({ ...gridOptions.groupSize, default: 0 }),
  rank: Type.Integer({
    minimum: 0,
    maximum: 1024,
    default: 32,
    description:
      "The rank of the adapters, which are merged before quantization. 0 trains only smoothing " +
      "and clipping.",
  }),
  alpha: Type.Number({
    exclusiveMinimum: 0,
    default: 64,
    description: "The adapters' product is multiplied by alpha / rank.",
  }),
  ...trainingOptions,
  rate: Type.Optional(
    Type.Number({
      minimum: 0,
      maximum: 1,
      description: "The adapters' peak learning rate. Default: higher for fewer training steps.",
    }),
  ),
  rateMultiplier: Type.Number({
    minimum: 0,
    maximum: 1000,
    default: 40,
    description:
      "Multiplies the learning rate for the logarithms of the smoothing factors and clipping " +
      "thresholds. 0 freezes them.",
  }),
  percentile: Type.Number({
    minimum: 90,
    maximum: 100,
    default: 99.5,
    description:
      "The percentile of each input channel's magnitudes, on calibration data, at which " +
      "clipping starts.",
  }),
  coverFirstToken: Type.Boolean({
    default: true,
    description:
      "Starts the clipping threshold above the first token's activation in channels where that " +
      "is massive.",
  }),
  migration: Type.Number({
    minimum: 0,
    maximum: 1,
    default: 0.5,
    description:
      "Migration strength: how much of an activation's magnitude the initial smoothing moves " +
      "into the weights.",
  }),
  thresholds: choice(["channel", "linear", "tensor"], {
    default: "channel",
    description:
      "One clipping threshold per input channel, or per linear layer. `tensor` is vLLM's static " +
      "W8A8: layers that share an input share one threshold, and nothing is smoothed.",
  }),
  thresholdStart: choice(["smoothed", "printed"], {
    default: "smoothed",
    description:
      "`printed` is the paper's formula, which leaves the smoothing out of the initial " +
      "thresholds.",
  }),
});

export type Settings = Required<Static<typeof Options>>;

export function settle(options: Static<typeof Options>): Settings {
  const { bits, activationBits = bits, groupSize } = options;
  if (options.thresholds === "tensor" && (bits !== 8 || activationBits !== 8 || groupSize !== 0)) {
    throw new InputError(
      "tensor is for vLLM's W8A8. Set bits: 8, and leave out activationBits and groupSize.",
      "thresholds",
    );
  }
  return {
    ...options,
    activationBits,
    rate: options.rate ?? roundedLearningRate(0.0003 * shortness(options.steps)),
  };
}
