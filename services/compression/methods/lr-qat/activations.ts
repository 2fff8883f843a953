/** Fake-quantizes activations and the KV cache, with dynamic per-token ranges. */
import { withActivationFormats } from "../../algorithms/quantization/activations";
import { ACTIVATION_FORMATS } from "../../encodings/activations";
import { InputError } from "../../errors";
import type { Block } from "../../families/architecture";
import type { Layout, StoredActivationHook } from "../../model/layout";
import { overlay, type Overlay } from "../../tensor/overlay";
import { trace } from "../../tensor/program";
import { Tensor } from "../../tensor/tensor";
import { type Settings, UNQUANTIZED } from "./options";

type BitWidths = Pick<Settings, "activations" | "activationBits" | "kvBits">;

/** The grid is asymmetric and min-max over the last axis: a token's features, or one head's. */
export function fakeQuantizePerToken(values: Tensor, bits: number): Tensor {
  const exact = values.cast("F32");
  const least = exact.min(-1).unsqueeze(-1).clamp(null, 0);
  const most = exact.max(-1).unsqueeze(-1).clamp(0, null);
  const top = 2 ** bits - 1;
  const scale = most.sub(least).div(top).clamp(1e-12, null);
  const zero = least.neg().div(scale).round();
  return exact.div(scale).round().add(zero).clamp(0, top).sub(zero).mul(scale);
}

/** Lists each matmul input except the softmax output, as a module path and a bit width. */
function quantizedPathsIn(
  { linears, attention }: Block,
  { activationBits, kvBits }: BitWidths,
): [string, number][] {
  const paths = linears.map(({ weight }): [string, number] => [weight, activationBits]);
  if (attention) {
    paths.push(
      [`${attention}.query`, activationBits],
      [`${attention}.key`, kvBits],
      [`${attention}.value`, kvBits],
    );
  }
  return paths.filter(([, bits]) => bits < UNQUANTIZED);
}

/** These overlays are for training, and use the straight-through estimator. */
export function activationOverlays(blocks: readonly Block[], bitWidths: BitWidths): Overlay[] {
  if (bitWidths.activations) {
    const { fakeQuantize } = ACTIVATION_FORMATS[bitWidths.activations];
    return blocks
      .flatMap(({ linears }) => linears)
      .map(({ weight }) =>
        overlay.activationHook(weight, (values) => values.cast("F32").through(fakeQuantize)),
      );
  }
  return blocks
    .flatMap((block) => quantizedPathsIn(block, bitWidths))
    .map(([path, bits]) =>
      overlay.activationHook(path, (values) =>
        values.cast("F32").through((one) => fakeQuantizePerToken(one, bits)),
      ),
    );
}

/** Stores the quantizers in the layout, so that the saved model applies them whenever it runs. */
export function withActivationQuantizers(layout: Layout, bitWidths: BitWidths): Layout {
  if (bitWidths.activations) {
    const { activations } = bitWidths;
    const sites = new Map(layout.linears().map(({ weight }) => [weight, activations]));
    return withActivationFormats(layout, sites);
  }
  const { blocks } = layout.architecture;
  if (bitWidths.kvBits < bitWidths.activationBits && !blocks.some(({ attention }) => attention)) {
    throw new InputError(
      "This model has no attention, and so no keys or values to quantize. Leave this out.",
      "kvBits",
    );
  }
  const hooks = blocks
    .flatMap((block) => quantizedPathsIn(block, bitWidths))
    .map(([path, bits]): [string, StoredActivationHook] => [
      path,
      { parts: {}, program: trace([fakeQuantizePerToken(Tensor.input("values"), bits)]) },
    ]);
  return layout.withActivationHooks(new Map(hooks));
}
