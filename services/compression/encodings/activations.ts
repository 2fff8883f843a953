/** The ways in which vLLM's kernels quantize activations and the KV cache, as fake quantization. */
import type { TensorType } from "../tensor/dtype";
import type { Tensor } from "../tensor/tensor";
import { E4M3_LARGEST } from "./float-grid";
import { E2M1_LARGEST, nearestE2m1, NVFP4_GROUP } from "./kinds/nvfp4";

export { NVFP4_GROUP };

/** A static format has one scale for all tokens, which the checkpoint stores as this part. */
export const SCALE_PART = "inputScale";
export const SCALE_TYPE: TensorType = { dtype: "F32", shape: [1] };

export interface ActivationFormat {
  /** A static format's scale, from the largest magnitude on calibration data. */
  scaleFor?: (peak: Tensor) => Tensor;
  /** It may use only the ops that the loader allows. A dynamic format ignores `scale`. */
  fakeQuantize: (values: Tensor, scale: Tensor) => Tensor;
}

const INT8_LARGEST = 127;
/** The least scale that vLLM gives a token in FP8. */
const LEAST_FP8_SCALE = 1 / (512 * E4M3_LARGEST);
const TINY = 1e-20;

const peakOf = (values: Tensor): Tensor => values.abs().max(-1).unsqueeze(-1);

function asInt8(values: Tensor, scale: Tensor): Tensor {
  const codes = values.div(scale).round();
  return codes.clamp(-INT8_LARGEST - 1, INT8_LARGEST).mul(scale);
}

function nearestE4m3(values: Tensor): Tensor {
  return values.clamp(-E4M3_LARGEST, E4M3_LARGEST).cast("F8_E4M3").cast("F32");
}

function asFp8(values: Tensor, scale: Tensor): Tensor {
  return nearestE4m3(values.div(scale)).mul(scale);
}

/** As in NVFP4's weights, the global scale divides each group's own. */
function asNvfp4(values: Tensor, globalScale: Tensor): Tensor {
  const groups = values.unflatten(-1, [-1, NVFP4_GROUP]);
  const scale = nearestE4m3(peakOf(groups).div(E2M1_LARGEST).mul(globalScale)).div(globalScale);
  return nearestE2m1(groups.div(scale.clamp(TINY, null)))
    .mul(scale)
    .flatten(-2);
}

/** Checkpoints store these names, so they never change. */
export const ACTIVATION_FORMATS = {
  int8: {
    fakeQuantize: (values) => asInt8(values, peakOf(values).div(INT8_LARGEST).clamp(TINY, null)),
  },
  "int8-static": {
    scaleFor: (peak) => peak.div(INT8_LARGEST).clamp(TINY, null),
    fakeQuantize: asInt8,
  },
  fp8: {
    fakeQuantize: (values) =>
      asFp8(values, peakOf(values).div(E4M3_LARGEST).clamp(LEAST_FP8_SCALE, null)),
  },
  "fp8-static": {
    scaleFor: (peak) => peak.div(E4M3_LARGEST).clamp(LEAST_FP8_SCALE, null),
    fakeQuantize: asFp8,
  },
  nvfp4: {
    scaleFor: (peak) =>
      peak
        .clamp(TINY, null)
        .pow(-1)
        .mul(E4M3_LARGEST * E2M1_LARGEST),
    fakeQuantize: asNvfp4,
  },
} as const satisfies Record<string, ActivationFormat>;

export type ActivationFormatName = keyof typeof ACTIVATION_FORMATS;

export const KV_CACHE_FORMAT: ActivationFormatName = "fp8-static";

/** The sites of an attention module's activation hooks on its KV cache. */
export function kvCacheSites(attention: string): [key: string, value: string] {
  return [`${attention}.key`, `${attention}.value`];
}
