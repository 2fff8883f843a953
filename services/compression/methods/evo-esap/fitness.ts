import { cutOf, type MaskLayer } from "../../algorithms/pruning/mask";
import type { Allocation } from "../../algorithms/search/space";
import { axisOf } from "../../families/architecture";
import { drawnTokens } from "../../inference/generate";
import { type Average, scoredTokens, type ScoredTokens, type Scorer } from "../../inference/scorer";
import { cutOverlays, expertCutOverlays, type Weights } from "../../model/cut";
import type { Layout } from "../../model/layout";
import type { Model } from "../../model/model";
import { divergence } from "../../tensor/kernels";
import type { Overlay } from "../../tensor/overlay";
import { Tensor } from "../../tensor/tensor";
import type { RankedLayer } from "./calibration";
import type { Settings } from "./options";
import { keptPositions } from "./units";

/**
 * Computes SAP, min(1, p / q): the chance that the reference p accepts one token that is sampled
 * from the candidate q with `draws`.
 */
export function sampledAcceptance(
  { logits, reference }: Pick<ScoredTokens, "logits" | "reference">,
  draws: Tensor,
): Tensor {
  const token = drawnTokens(logits, draws).unsqueeze(-1);
  const ratio = reference.softmax(-1).gather(-1, token).div(logits.softmax(-1).gather(-1, token));
  return ratio.clamp(null, 1).flatten();
}

/**
 * Returns the fitness of each token, where higher is better. ESAP is Σ min(p, q) over the
 * vocabulary, for the reference p and the candidate q. For SAP, all candidates share their draws.
 */
export function fitnessMetric(name: Settings["fitness"], tokens: number, seed: number): Tensor {
  if (name === "sap") {
    const draws = Tensor.uniform([tokens], seed).indexSelect(0, scoredTokens.positions);
    return sampledAcceptance(scoredTokens, draws);
  }
  const figures = divergence(scoredTokens);
  return name === "esap" ? figures.esap : figures[name].neg();
}

/** Builds and scores the pruned model for each allocation r, under one ranking of the units. */
export class Candidates {
  /** An overlay that several candidates share is sent once. */
  private readonly overlays = new Map<string, Overlay[]>();

  constructor(
    private readonly layout: Layout,
    private readonly model: Model,
    private readonly ranking: readonly RankedLayer[],
    private readonly unitSize: number,
  ) {}

  private maskLayer(layer: number, removed: number): MaskLayer {
    const ranked = this.ranking[layer];
    const { mlp } = this.layout.architecture.blocks[ranked.block];
    const groups = mlp && axisOf(mlp).groups;
    return { ...ranked, kept: keptPositions(ranked.scores, removed * this.unitSize, groups) };
  }

  maskLayers(allocation: Allocation): MaskLayer[] {
    return allocation.map((removed, layer) => this.maskLayer(layer, removed));
  }

  private layerOverlays(layer: number, removed: number): Overlay[] {
    const masked = this.maskLayer(layer, removed);
    const { mlp } = this.layout.architecture.blocks[masked.block];
    const weights: Weights = (name) => this.model.parameter(name);
    if (mlp?.kind === "experts") return expertCutOverlays(this.layout, weights, mlp, masked.kept);
    return cutOverlays(this.layout, weights, [cutOf(this.layout, masked)]);
  }

  private overlaysOf(allocation: Allocation): Overlay[] {
    return allocation.flatMap((removed, layer) => {
      if (removed === 0) return [];
      const key = `${layer}:${removed}`;
      const overlays = this.overlays.get(key) ?? this.layerOverlays(layer, removed);
      this.overlays.set(key, overlays);
      return overlays;
    });
  }

  score<Metric extends string>(
    scorer: Scorer,
    allocations: readonly Allocation[],
    metrics: Record<Metric, Tensor>,
    centre?: Allocation,
  ): Promise<Record<Metric, Average>[]> {
    const candidates = allocations.map((allocation) => this.overlaysOf(allocation));
    return scorer.score(
      this.model,
      candidates,
      metrics,
      undefined,
      centre && this.overlaysOf(centre),
    );
  }
}
