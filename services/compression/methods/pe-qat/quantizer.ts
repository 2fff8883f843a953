/** A projection's static activation quantizer: it smooths, clips and rounds (Eq. 7 and 8). */
import { storedHook } from "../../algorithms/quantization/activations";
import type { StoredActivationHook } from "../../model/layout";
import type { ActivationHook } from "../../tensor/overlay";
import { trace } from "../../tensor/program";
import { Tensor } from "../../tensor/tensor";
import type { Settings } from "./options";

/** Both tensors are matrices x in. With one threshold per projection, that one is matrices x 1. */
export interface Quantizer {
  /** The paper's s_smooth, which divides the inputs and multiplies the weights. */
  smoothing: Tensor;
  /** The paper's α_clip, at which the smoothed inputs are clipped. */
  threshold: Tensor;
}

type StartSettings = Pick<Settings, "migration" | "thresholds" | "thresholdStart">;

/**
 * Eq. 5 and 6. For each input channel, `P` is the percentile of its activations' magnitudes and `M`
 * is the largest magnitude of a weight that multiplies it. `migration` is λ.
 */
export function startingQuantizer(P: Tensor, M: Tensor, settings: StartSettings): Quantizer {
  const { migration } = settings;
  const smoothing = P.pow(migration).div(M.add(1e-6).pow(1 - migration));
  const each = settings.thresholdStart === "printed" ? P : P.div(smoothing);
  return {
    smoothing,
    threshold: settings.thresholds === "channel" ? each : each.max(-1).unsqueeze(-1),
  };
}

/** Training uses the straight-through estimator, which a stored program must not contain. */
export function quantizerHook(
  { smoothing, threshold }: Quantizer,
  {
    bits,
    isExpertTensor = false,
    isTraining = false,
  }: { bits: number; isExpertTensor?: boolean; isTraining?: boolean },
): ActivationHook {
  const Qmax = 2 ** (bits - 1) - 1;
  const scale = threshold.div(Qmax);
  const unsmoothedScale = smoothing.mul(scale);
  return (values, experts) => {
    const own = (each: Tensor): Tensor => (isExpertTensor ? each.indexSelect(0, experts) : each);
    const scaled = values.cast("F32").div(own(unsmoothedScale)).clamp(-Qmax, Qmax);
    const codes = isTraining ? scaled.through((one) => one.round()) : scaled.round();
    return codes.mul(own(scale));
  };
}

/** Returns the hook that the checkpoint stores for a projection of this shape, out x in. */
export function storedQuantizer(
  shape: readonly number[],
  { activationBits, thresholds }: Settings,
): StoredActivationHook {
  if (thresholds === "tensor") return storedHook("int8-static");
  const isExpertTensor = shape.length > 2;
  const [matrices, inputs] = [isExpertTensor ? shape[0] : 1, shape[shape.length - 1]];
  const part = (name: keyof Quantizer): Tensor => Tensor.input(name).cast("F32");
  const hook = quantizerHook(
    { smoothing: part("smoothing"), threshold: part("threshold") },
    { bits: activationBits, isExpertTensor },
  );
  return {
    parts: {
      smoothing: { dtype: "F32", shape: [matrices, inputs] },
      threshold: { dtype: "F32", shape: [matrices, thresholds === "channel" ? inputs : 1] },
    },
    program: trace([hook(Tensor.input("values"), Tensor.input("experts"))]),
  };
}
