/**
 * The Fisher estimate for a dense MLP's channels. Removing channel c moves g · d by
 * a[t, c] = h[t, c] (Wᵀg)[t, c], for the activation h and the down projection W.
 */
import type { DenseMlp } from "../../families/architecture";
import { range } from "../../numbers";
import { gradientObserver, type Observer } from "../../tensor/overlay";
import { Tensor } from "../../tensor/tensor";
import { estimateKl, type Estimation } from "./fisher";

export interface ChannelLayer {
  mlp: DenseMlp;
  /** The down projection's bias, if it has one, absorbs a removed channel's mean. */
  meanActivations: readonly number[];
}

/** `squared` maps a, with a row for each token and draw, to the values whose squares are summed. */
function channelObserver(
  { model }: Estimation,
  { mlp: { down }, meanActivations }: ChannelLayer,
  squared: (products: Tensor) => Tensor,
): Observer {
  return gradientObserver(down.module, "sum", (call) => {
    const stored = model.parameter(down.weight).cast("F32");
    const weight = down.transposed ? stored.transpose() : stored;
    const activations = call.argument(0).cast("F32");
    const lost = down.bias ? activations.sub(Tensor.of(meanActivations)) : activations;
    const products = call.gradients.cast("F32").matmul(weight).mul(lost);
    return squared(products.flatten(0, -2)).pow(2).sum(0).cast("F64");
  });
}

/** Estimates the KL of removing each channel alone. */
export function klOfEachChannel(
  estimation: Estimation,
  layers: readonly ChannelLayer[],
): Promise<number[][]> {
  const observers = layers.map((layer) => channelObserver(estimation, layer, (all) => all));
  return estimateKl(estimation, observers);
}

/**
 * Gives, for each layer and each n from 0, the KL of removing its n channels of lowest score. The
 * terms between channels count, so a curve is not a sum of single channels' estimates.
 */
export async function channelCurves(
  estimation: Estimation,
  layers: readonly (ChannelLayer & { scores: readonly number[] })[],
): Promise<number[][]> {
  const observers = layers.map((layer) => {
    const order = range(layer.scores.length).sort((a, b) => layer.scores[a] - layer.scores[b]);
    return channelObserver(estimation, layer, (all) => all.indexSelect(1, order).cumulativeSum(1));
  });
  return (await estimateKl(estimation, observers)).map((curve) => [0, ...curve]);
}
