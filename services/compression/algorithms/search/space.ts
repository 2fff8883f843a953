import { argMax, range, sum } from "../../numbers";
import type { Random } from "../../random";
import { bestSplits } from "./knapsack";

/** Bounds the dynamic programme. A layer with more units is weighed in strides. */
const MAX_COUNTS_WEIGHED = 128;

/** A count for each layer, such as the units that it gives up. */
export type Allocation = readonly number[];

/** `curves[layer][count]` is a cost, such as the estimated KL if that layer alone changes. */
export type Curves = readonly (readonly number[])[];

export interface MoveLimits {
  /** The most units that one move shifts. */
  maxShift: number;
  /** The most moves that separate a child from its parent. */
  maxMoves: number;
}

/** The allocations that an evolution moves among. */
export interface Space {
  contains(allocation: Allocation): boolean;
  uniform(): Allocation;
  /** Gives other starting allocations that are worth a try. */
  patterned(): Allocation[];
  /** Gives the allocation whose costs have the least sum, in a list that is empty if none is found. */
  cheapest(curves: Curves): Allocation[];
  random(random: Random): Allocation;
  mutate(parent: Allocation, limits: MoveLimits, random: Random): Allocation;
}

/** The allocations that remove `budget` units in all, and no more than its cap from any layer. */
export class SearchSpace implements Space {
  constructor(
    readonly caps: readonly number[],
    readonly budget: number,
    /** The units that each layer has. */
    readonly sizes: readonly number[] = caps,
  ) {
    if (budget > sum(caps)) throw new RangeError("The budget is more than the layers can give.");
  }

  contains(allocation: Allocation): boolean {
    const isWithinCaps = allocation.every(
      (count, layer) => count >= 0 && count <= this.caps[layer],
    );
    return isWithinCaps && sum(allocation) === this.budget;
  }

  /** With one allocation alone, no move is possible. */
  get hasOneAllocation(): boolean {
    const openLayers = this.caps.filter((cap) => cap > 0).length;
    return openLayers <= 1 || this.budget === 0 || this.budget === sum(this.caps);
  }

  /** Shares the budget out in proportion to `weights`. What a full layer cannot take, others do. */
  private proportional(weights: readonly number[]): Allocation {
    const counts = this.caps.map(() => 0);
    for (let given = 0; given < this.budget; given++) {
      const claims = counts.map((count, layer) =>
        count < this.caps[layer] ? weights[layer] / (count + 0.5) : -1,
      );
      counts[argMax(claims)]++;
    }
    return counts;
  }

  uniform(): Allocation {
    return this.proportional(this.sizes);
  }

  /** Gives allocations that prune most in the early, the middle and the late layers. */
  patterned(): Allocation[] {
    const depths = range(this.caps.length).map((layer) => (layer + 0.5) / this.caps.length);
    const shapes = [
      (depth: number) => 1 - depth,
      (depth: number) => Math.sin(Math.PI * depth),
      (depth: number) => depth,
    ];
    return shapes.map((shape) =>
      this.proportional(depths.map((depth, layer) => shape(depth) * this.sizes[layer])),
    );
  }

  cheapest(curves: Curves): Allocation[] {
    const { caps, budget } = this;
    const stride = Math.max(1, Math.ceil(Math.max(...caps) / MAX_COUNTS_WEIGHED));
    const least = this.uniform().map((count) => count % stride);
    const gains = curves.map((curve, layer) =>
      range(Math.floor((caps[layer] - least[layer]) / stride) + 1).map(
        (strides) => -curve[least[layer] + strides * stride],
      ),
    );
    const splits = bestSplits(gains, (budget - sum(least)) / stride, 1);
    return splits.map((split) => split.map((strides, layer) => least[layer] + strides * stride));
  }

  random(random: Random): Allocation {
    return this.proportional(this.sizes.map((size) => size * random.integer(1, 1000)));
  }

  /** Shifts removals between layers. Fewer moves are likelier: their number is the lesser of two draws. */
  mutate(parent: Allocation, { maxShift, maxMoves }: MoveLimits, random: Random): Allocation {
    if (this.hasOneAllocation) return parent;
    const child = [...parent];
    let moves = Math.min(random.integer(1, maxMoves), random.integer(1, maxMoves));
    while (moves > 0) {
      const from = random.integer(0, child.length - 1);
      const to = random.integer(0, child.length - 1);
      const shift = random.integer(1, maxShift);
      if (from === to || child[from] < shift || child[to] + shift > this.caps[to]) continue;
      child[from] -= shift;
      child[to] += shift;
      moves--;
    }
    return child;
  }
}
