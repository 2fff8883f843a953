/**
 * Structured pruning of coupled channels. One `Cut` serves both a trial and the saved checkpoint.
 */
import type { Entry } from "../encodings/encoding";
import type { AttentionFacts, DenseMlp, MixtureOfExperts } from "../families/architecture";
import { attributesAt, type Coupling, lengthAt, type Sizes } from "../families/coupling";
import { range } from "../numbers";
import { overlay, type Overlay } from "../tensor/overlay";
import { Tensor } from "../tensor/tensor";
import { withFittingHeads } from "./extra-heads";
import type { Layout } from "./layout";
import { isTouched, selected, type Selection, sizesAfter } from "./selection";

/** Gives a model's tensors by name. */
export type Weights = (name: string) => Tensor;

export interface Cut {
  coupling: Coupling;
  kept: Selection;
  /** Returns the tensors to update before the cut. The update keeps their shapes. */
  repair?: (weights: Weights) => ReadonlyMap<string, Tensor>;
  /** The KV head of each query head, if the cut leaves the GQA groups unequal. */
  keyHeadOf?: readonly number[];
}

export type Resizing = readonly [coupling: Coupling, sizes: Sizes];

/** The tensors that these cuts change. */
export function tensorsAfter(
  layout: Layout,
  weights: Weights,
  cuts: readonly Cut[],
): Map<string, Tensor> {
  const tensors = new Map<string, Tensor>();
  const latest: Weights = (name) => tensors.get(name) ?? weights(name);
  for (const { coupling, kept, repair } of cuts) {
    for (const [name, value] of repair?.(latest) ?? []) tensors.set(name, value);
    const sizes = layout.sizesOf(coupling);
    for (const member of layout.membersOf(coupling).filter((one) => isTouched(one, kept))) {
      const rank = layout.entry(member.tensor).shape.length;
      tensors.set(member.tensor, selected(latest(member.tensor), rank, member, sizes, kept));
    }
  }
  return tensors;
}

/** Prunes an MLP's channels. The down projection's bias, if any, absorbs their mean output. */
export function channelCut(
  layout: Layout,
  { channels, down }: DenseMlp,
  kept: readonly number[],
  meanActivations: readonly number[],
): Cut {
  const cut = { coupling: channels, kept: { channels: [kept] } };
  const { bias } = down;
  if (!bias) return cut;

  const isKept = new Set(kept);
  const lost = range(meanActivations.length).map((at) =>
    isKept.has(at) ? 0 : meanActivations[at],
  );
  const equation = down.transposed ? "io,i->o" : "oi,i->o";
  return {
    ...cut,
    repair(weights) {
      const output = Tensor.einsum(equation, weights(down.weight).cast("F32"), Tensor.of(lost));
      const repaired = weights(bias).cast("F32").add(output);
      return new Map([[bias, repaired.cast(layout.entry(bias).dtype)]]);
    },
  };
}

export function resizingOf(layout: Layout, { coupling, kept }: Cut): Resizing {
  return [coupling, sizesAfter(layout.sizesOf(coupling), kept)];
}

export function attributeOverlays([coupling, sizes]: Resizing): Overlay[] {
  return Object.entries(attributesAt(coupling, sizes)).map(([site, value]) =>
    overlay.attribute(site, value),
  );
}

/** Makes an open model compute what the pruned one would. GQA groups must stay equal. */
export function cutOverlays(layout: Layout, weights: Weights, cuts: readonly Cut[]): Overlay[] {
  return [
    ...[...tensorsAfter(layout, weights, cuts)].map(([name, value]) => overlay.weight(name, value)),
    ...cuts.flatMap((cut) => attributeOverlays(resizingOf(layout, cut))),
  ];
}

/**
 * Overlays that prune whole experts without copying any: the pruned router's choices are
 * renumbered.
 */
export function expertCutOverlays(
  layout: Layout,
  weights: Weights,
  mlp: MixtureOfExperts,
  kept: readonly number[],
): Overlay[] {
  const isRouting = ({ path }: Overlay): boolean => !path.startsWith(`${mlp.expertsModule}.`);
  const renumbered = overlay.forward(mlp.expertsModule, (call) => {
    const chosen = call.argument(1);
    const original = Tensor.of(kept, "I64").indexSelect(0, chosen.flatten());
    return call.forward(call.argument(0), original.reshapeLike(chosen));
  });
  const cut = { coupling: mlp.experts, kept: { experts: [kept] } };
  return [...cutOverlays(layout, weights, [cut]).filter(isRouting), renumbered];
}

/** Returns the layout with the couplings resized. The tensors that change lose their encodings. */
export function resized(layout: Layout, resizings: Iterable<Resizing>): Layout {
  const changes = new Map<string, Entry>();
  const facts = new Map<string, AttentionFacts>();
  for (const [coupling, given] of resizings) {
    const sizes = { ...layout.sizesOf(coupling), ...given };
    for (const member of layout.membersOf(coupling)) {
      const { dtype, shape } = changes.get(member.tensor) ?? layout.entry(member.tensor);
      const length = lengthAt(member, sizes);
      if (length !== shape[member.dimension])
        changes.set(member.tensor, { dtype, shape: shape.with(member.dimension, length) });
    }
    const pinned = Object.keys(coupling.pinned ?? {}).map((axis) => [axis, sizes[axis]] as const);
    if (pinned.length > 0) facts.set(coupling.module, { pinned: Object.fromEntries(pinned) });
  }
  return changes.size > 0 ? withFittingHeads(layout.with(changes).withAttentions(facts)) : layout;
}

export function cutRevision(
  layout: Layout,
  weights: Weights,
  cuts: readonly Cut[],
): { layout: Layout; contents: Map<string, Tensor> } {
  const groupings = cuts
    .filter(({ kept }) => kept.keyHeads)
    .map(({ coupling, keyHeadOf }) => [coupling.module, { keyHeadOf }] as const);
  const resizings = cuts.map((cut) => resizingOf(layout, cut));
  return {
    layout: resized(layout, resizings).withAttentions(new Map(groupings)),
    contents: tensorsAfter(layout, weights, cuts),
  };
}
