/** Near any one allocation, fitness is close to a sum of one curve for each layer. */
import { range, sum } from "../numbers";
import type { Scoreboard } from "./scoreboard";
import type { Allocation, SearchSpace } from "./space";

interface Parabola {
  slope: number;
  bend: number;
}

/** Where a layer is probed: on each side that has room. */
function probeOffsets(count: number, cap: number, distance: number): number[] {
  const offsets = [-Math.min(distance, count), Math.min(distance, cap - count)];
  return offsets.filter((offset) => offset !== 0);
}

/** The parabola through the origin and up to two more points. */
function parabolaThrough(offsets: readonly number[], gains: readonly number[]): Parabola {
  if (offsets.length === 0) return { slope: 0, bend: 0 };
  const chords = offsets.map((offset, index) => gains[index] / offset);
  const bend = offsets.length === 1 ? 0 : (chords[1] - chords[0]) / (offsets[1] - offsets[0]);
  return { slope: chords[0] - bend * offsets[0], bend };
}

interface Path {
  offsets: number[];
  gain: number;
}

export class Surrogate {
  private constructor(
    private readonly space: SearchSpace,
    private readonly centre: Allocation,
    private readonly distance: number,
    private readonly curves: readonly Parabola[],
  ) {}

  /** Scores each layer alone at `distance` from the centre, whatever that does to the budget. */
  static async fit(board: Scoreboard, centre: Allocation, distance: number): Promise<Surrogate> {
    const offsets = centre.map((count, layer) =>
      probeOffsets(count, board.space.caps[layer], distance),
    );
    const probes = offsets.map((own, layer) =>
      own.map((offset) => centre.with(layer, centre[layer] + offset)),
    );
    await board.score([centre, ...probes.flat()]);

    const curves = probes.map((own, layer) => {
      const gains = own.map((probe) => board.fitnessOf(probe) - board.fitnessOf(centre));
      return parabolaThrough(offsets[layer], gains);
    });
    return new Surrogate(board.space, centre, distance, curves);
  }

  private gainAt(layer: number, offset: number): number {
    const { slope, bend } = this.curves[layer];
    return (slope + bend * offset) * offset;
  }

  /** The fitness expected of an allocation, less the centre's. */
  gainOf(allocation: Allocation): number {
    return sum(allocation.map((count, layer) => this.gainAt(layer, count - this.centre[layer])));
  }

  /** The offsets to weigh in a layer. A parabola is trusted to twice the distance of its probes. */
  private offsetsFor(layer: number): number[] {
    const stride = Math.max(1, Math.floor(this.distance / 3));
    const reach = Math.floor((2 * this.distance) / stride);
    return range(2 * reach + 1)
      .map((index) => (index - reach) * stride)
      .filter((offset) => {
        const count = this.centre[layer] + offset;
        return count >= 0 && count <= this.space.caps[layer];
      });
  }

  /** The allocations within the budget that promise most, by dynamic programming over the layers. */
  mostPromising(count: number): Allocation[] {
    let bestByTotal = new Map<number, Path[]>([[0, [{ offsets: [], gain: 0 }]]]);
    for (const layer of this.centre.keys()) {
      const extended = new Map<number, Path[]>();
      for (const offset of this.offsetsFor(layer)) {
        const gain = this.gainAt(layer, offset);
        for (const [total, paths] of bestByTotal) {
          const longer = paths.map((path) => ({
            offsets: [...path.offsets, offset],
            gain: path.gain + gain,
          }));
          const rivals = [...(extended.get(total + offset) ?? []), ...longer];
          extended.set(total + offset, rivals.sort((a, b) => b.gain - a.gain).slice(0, count));
        }
      }
      bestByTotal = extended;
    }
    return (bestByTotal.get(0) ?? []).map(({ offsets }) =>
      offsets.map((offset, layer) => this.centre[layer] + offset),
    );
  }
}
