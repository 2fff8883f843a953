/** The mixed-precision search space: a bit width for each unit, within a budget of bytes. */
import { halved } from "../../algorithms/quantization/half-precision";
import { cheapestWithin, withRestSpent } from "../../algorithms/search/knapsack";
import type { Allocation, Curves, MoveLimits, Space } from "../../algorithms/search/space";
import { bytesOfEntry, storedBytes } from "../../checkpoint/storage";
import type { Entry } from "../../encodings/encoding";
import { InputError } from "../../errors";
import { fusedModules } from "../../exports/compressed-tensors/fused";
import { layerName } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { range, sum } from "../../numbers";
import type { Random } from "../../random";
import type { Settings } from "./options";
import { gridFor, type Target } from "./targets";

/** A unit is the layers that servers fuse, which must have one bit width. */
export interface Unit {
  name: string;
  targets: Target[];
}

/** Servers fuse the projections that share an input, and all of a layer's experts. */
function unitsOf(layout: Layout, targets: readonly Target[]): Unit[] {
  const firstFused = new Map(
    fusedModules(layout).flatMap(({ parts }) => parts.map(({ weight }) => [weight, parts[0]])),
  );
  const units = new Map<string, Target[]>();
  for (const target of targets.filter(({ isPinned }) => !isPinned)) {
    const { isExpertTensor, module, sharesInputWith, weight } =
      firstFused.get(target.linear.weight) ?? target.linear;
    const key = isExpertTensor ? module : (sharesInputWith ?? weight);
    units.set(key, [...(units.get(key) ?? []), target]);
  }
  return [...units.values()].map((own) => {
    const [{ linear }] = own;
    return { name: linear.isExpertTensor ? linear.module : layerName(linear), targets: own };
  });
}

export function atBitWidth(target: Target, bits: number): Target {
  return { ...target, scheme: { ...target.scheme, bits } };
}

function entryOf(layout: Layout, target: Target): Entry {
  return gridFor(layout, target).entry(target.linear.transposed);
}

/** An allocation holds, for each unit, an index into the bit widths. */
export class BitWidthSpace implements Space {
  readonly units: Unit[];
  readonly widths: readonly number[];
  /**
   * `costs[unit][choice]` is the bytes that a unit takes beyond its size at the lowest bit width.
   */
  private readonly costs: number[][];
  private readonly maxBytes: number;
  private readonly spareBytes: number;
  /** The files' headers grow by at most this many bytes, as the numbers in them get longer. */
  private readonly headerGrowth: number;

  constructor(
    private readonly layout: Layout,
    private readonly targets: readonly Target[],
    { widths, maxBytes = Infinity }: Settings,
  ) {
    this.widths = widths;
    this.units = unitsOf(layout, targets);
    if (this.units.length === 0) {
      throw new InputError(
        "The overrides set every layer's bits. Leave this out, or set fewer.",
        "maxBytes",
      );
    }
    const bytes = this.units.map((unit) =>
      widths.map((bits) =>
        sum(unit.targets.map((one) => bytesOfEntry(entryOf(layout, atBitWidth(one, bits))))),
      ),
    );
    this.costs = bytes.map((own) => own.map((each) => each - own[0]));

    const least = this.bytesAt(this.units.map(() => 0));
    const widest = this.units.map(() => widths.length - 1);
    this.headerGrowth = this.bytesAt(widest) - least - this.costOf(widest);
    if (maxBytes < least) {
      throw new InputError(
        `With every layer at ${widths[0]} bits, the weights take ${least} bytes. Allow that many, ` +
          "or set a larger groupSize, embeddings: true or head: true.",
        "maxBytes",
      );
    }
    this.maxBytes = maxBytes;
    this.spareBytes = maxBytes - least;
  }

  private costOf(allocation: Allocation): number {
    return sum(allocation.map((choice, unit) => this.costs[unit][choice] ?? Infinity));
  }

  private bytesAt(allocation: Allocation): number {
    const { layout } = this;
    const targets = this.targetsAt(allocation);
    return storedBytes(
      halved(layout).with(targets.map((one) => [one.linear.weight, entryOf(layout, one)])),
    );
  }

  targetsAt(allocation: Allocation): Target[] {
    const bits = new Map(
      this.units.flatMap((unit, at) =>
        unit.targets.map((one) => [one, this.widths[allocation[at]]] as const),
      ),
    );
    return this.targets.map((target) => atBitWidth(target, bits.get(target) ?? target.scheme.bits));
  }

  contains(allocation: Allocation): boolean {
    const left = this.spareBytes - this.costOf(allocation);
    if (left < 0) return false;
    // Laying out the files is slow, so it is done only where the headers could exceed the budget.
    return left >= this.headerGrowth || this.bytesAt(allocation) <= this.maxBytes;
  }

  /** Gives every unit the highest bit width that they can all have. */
  uniform(): Allocation {
    const each = range(this.widths.length).map((choice) => this.units.map(() => choice));
    return each.findLast((allocation) => this.contains(allocation)) ?? each[0];
  }

  /** Raises each of these units to the next bit width, if the budget has room. */
  private widened(start: Allocation, units: readonly number[]): Allocation {
    let allocation = start;
    for (const unit of units) {
      const wider = allocation.with(unit, allocation[unit] + 1);
      if (this.contains(wider)) allocation = wider;
    }
    return allocation;
  }

  /**
   * Returns two allocations, which spend the spare bytes on the early layers and on the late ones.
   */
  patterned(): Allocation[] {
    const units = range(this.units.length);
    return [units, units.toReversed()].map((order) => this.widened(this.uniform(), order));
  }

  random(random: Random): Allocation {
    return this.widened(this.uniform(), random.shuffled(range(this.units.length)));
  }

  /** Raises some bit widths, lowers others until the budget holds, and spends what is left. */
  mutate(parent: Allocation, { maxMoves }: MoveLimits, random: Random): Allocation {
    const child = [...parent];
    const order = random.shuffled(range(child.length));
    const raised = order
      .filter((unit) => child[unit] < this.widths.length - 1)
      .slice(0, random.integer(1, maxMoves));
    for (const unit of raised) child[unit]++;
    const others = order.filter((unit) => !raised.includes(unit));
    for (const unit of others) if (!this.contains(child) && child[unit] > 0) child[unit]--;
    return this.contains(child) ? this.widened(child, others.toReversed()) : parent;
  }

  cheapest(curves: Curves): Allocation[] {
    const budget = Math.max(this.spareBytes - this.headerGrowth, 0);
    return cheapestWithin(this.costs, curves, budget).map((start) =>
      withRestSpent(start, this.costs, curves, budget),
    );
  }
}
