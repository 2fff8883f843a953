/** Where an MLP has an output bias, each rate gets its own, which holds the mean of what it cuts. */
import type { DenseMlp } from "../../families/family";
import type { Layout, Rate } from "../../formats/layout";
import { range } from "../../numbers";
import { channelCut, type Weights } from "../../pruning/cut";
import type { Tensor } from "../../tensor/tensor";

/** By module, each channel's mean activation. */
export type ChannelMeans = ReadonlyMap<string, readonly number[]>;

export function biasedMlps({ architecture }: Layout): DenseMlp[] {
  return architecture.blocks.flatMap(({ mlp }) =>
    mlp?.kind === "dense" && mlp.down.bias ? [mlp] : [],
  );
}

export function repairedBiases(
  layout: Layout,
  weights: Weights,
  means: ChannelMeans,
  { sizes }: Rate,
): [string, Tensor][] {
  return biasedMlps(layout)
    .filter(({ module }) => module in sizes)
    .flatMap((mlp) => {
      const { repair } = channelCut(
        layout,
        mlp,
        range(sizes[mlp.module].channels),
        means.get(mlp.module) ?? [],
      );
      return [...(repair?.(weights) ?? [])];
    });
}
