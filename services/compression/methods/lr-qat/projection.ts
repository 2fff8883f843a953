import type { Ranges } from "../../quantization/grid";
import { oriented, type QuantizedLinear } from "../../quantization/quantized-model";
import { overlay, type Overlay } from "../../tensor/overlay";
import type { Tensor } from "../../tensor/tensor";

export interface Projection extends QuantizedLinear {
  /** The unquantized weight, out x in. */
  matrix: Tensor;
}

/** One way to put a projection on its grid. */
export interface Rounded {
  /** Grouped, and not yet rounded. */
  steps: Tensor;
  ranges: Ranges;
}

export function roundedOverlays(
  projections: readonly Projection[],
  rounded: readonly Rounded[],
): Overlay[] {
  return projections.map(({ linear, grid }, index) => {
    const { steps, ranges } = rounded[index];
    return overlay.weight(linear.weight, oriented(linear, grid.rounded(steps, ranges)));
  });
}
