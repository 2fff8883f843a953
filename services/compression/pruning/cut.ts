/** Cuts a shared axis. One description serves the trial of a cut and the checkpoint that keeps it. */
import type { Axis, DenseMlp, MixtureOfExperts } from "../families/family";
import type { Entry, Layout } from "../formats/layout";
import type { Revision } from "../formats/save-checkpoint";
import { range } from "../numbers";
import type { Model } from "../tensor/model";
import { overlay, type Overlay } from "../tensor/overlay";
import { Tensor } from "../tensor/tensor";
import { withoutExtraHeads } from "./extra-heads";

type Weights = (name: string) => Tensor;

export interface Cut {
  axis: Axis;
  /** The positions that stay, in their new order. */
  kept: readonly number[];
  /** Other tensors that change with the cut, and keep their shapes. */
  repair?: (weights: Weights) => ReadonlyMap<string, Tensor>;
}

function tensorsAfter({ axis, kept, repair }: Cut, weights: Weights): Map<string, Tensor> {
  const tensors = new Map(repair?.(weights));
  for (const { tensor, dimension } of axis.members) {
    tensors.set(tensor, weights(tensor).indexSelect(dimension, kept));
  }
  return tensors;
}

/** Cuts an MLP's channels. Where there is a bias, it takes on the removed channels' mean output. */
export function channelCut(
  layout: Layout,
  { channels, down }: DenseMlp,
  kept: readonly number[],
  meanActivations: readonly number[],
): Cut {
  const { bias } = down;
  if (!bias) return { axis: channels, kept };

  const isKept = new Set(kept);
  const lost = range(meanActivations.length).map((at) =>
    isKept.has(at) ? 0 : meanActivations[at],
  );
  const equation = down.transposed ? "io,i->o" : "oi,i->o";
  return {
    axis: channels,
    kept,
    repair(weights) {
      const output = Tensor.einsum(equation, weights(down.weight).cast("F32"), Tensor.of(lost));
      const repaired = weights(bias).cast("F32").add(output);
      return new Map([[bias, repaired.cast(layout.entry(bias).dtype)]]);
    },
  };
}

/** Makes an open model compute what the cut one would. */
export function cutOverlays(model: Model, cut: Cut): Overlay[] {
  const tensors = tensorsAfter(cut, (name) => model.parameter(name));
  return [
    ...[...tensors].map(([name, value]) => overlay.weight(name, value)),
    ...cut.axis.attributes.map((site) => overlay.attribute(site, cut.kept.length)),
  ];
}

/** The same for experts, with none of them copied: the cut router's choices are renumbered. */
export function expertCutOverlays(model: Model, mlp: MixtureOfExperts, cut: Cut): Overlay[] {
  const isRouting = ({ site }: Overlay): boolean => !site.startsWith(`${mlp.expertsModule}.`);
  const renumbered = overlay.forward(mlp.expertsModule, (call) => {
    const chosen = call.argument(1);
    const original = Tensor.of(cut.kept, "I64").indexSelect(0, chosen.flatten());
    return call.forward(call.argument(0), original.reshapeLike(chosen));
  });
  return [...cutOverlays(model, cut).filter(isRouting), renumbered];
}

export function resized(layout: Layout, lengths: Iterable<readonly [Axis, number]>): Layout {
  const changes = new Map<string, Entry>();
  for (const [axis, length] of lengths) {
    for (const { tensor, dimension } of axis.members) {
      const { dtype, shape } = changes.get(tensor) ?? layout.entry(tensor);
      changes.set(tensor, { dtype, shape: shape.with(dimension, length) });
    }
  }
  const isChanged = ([name, { shape }]: [string, Entry]): boolean =>
    shape.join() !== layout.entry(name).shape.join();
  return [...changes].some(isChanged) ? withoutExtraHeads(layout.with(changes)) : layout;
}

export function cutRevision(layout: Layout, weights: Weights, cuts: readonly Cut[]): Revision {
  const contents = new Map<string, Tensor>();
  const latest: Weights = (name) => contents.get(name) ?? weights(name);
  for (const cut of cuts) {
    for (const [name, value] of tensorsAfter(cut, latest)) contents.set(name, value);
  }
  const lengths = cuts.map(({ axis, kept }) => [axis, kept.length] as const);
  return { layout: resized(layout, lengths), contents };
}
