import { range, sum } from "../../numbers";

/** `cheapestWithin` counts its budget in this many shares. */
const SHARES = 2000;

/** `gains[layer][n]` is the gain when a layer takes n shares. */
type Gains = readonly (readonly number[])[];

/** For each layer, by the shares left: the most that it and the layers after it can gain. */
function bestFromEachLayer(gains: Gains, shares: number): Float64Array[] {
  const unreachable = (): Float64Array => new Float64Array(shares + 1).fill(-Infinity);
  const tables = [unreachable().fill(0, 0, 1)];
  for (const own of gains.toReversed()) {
    const [later, best] = [tables[0], unreachable()];
    own.forEach((gain, taken) => {
      if (gain === -Infinity) return;
      for (let left = taken; left <= shares; left++) {
        best[left] = Math.max(best[left], gain + later[left - taken]);
      }
    });
    tables.unshift(best);
  }
  return tables;
}

/** The `count` ways to hand out all the shares that gain most, best first. */
export function bestSplits(gains: Gains, shares: number, count: number): number[][] {
  const bestFrom = bestFromEachLayer(gains, shares);
  // Each partial split knows its best completion, so a beam of `count` loses none of the best.
  let beam = [{ split: [] as number[], gain: 0 }];
  gains.forEach((own, layer) => {
    const extended = beam.flatMap(({ split, gain }) => {
      const left = shares - sum(split);
      return own.slice(0, left + 1).map((added, taken) => ({
        split: [...split, taken],
        gain: gain + added,
        bestTotal: gain + added + bestFrom[layer + 1][left - taken],
      }));
    });
    const feasible = extended.filter(({ bestTotal }) => bestTotal > -Infinity);
    beam = feasible.sort((a, b) => b.bestTotal - a.bestTotal).slice(0, count);
  });
  return beam.map(({ split }) => split);
}

/**
 * Picks a choice for each layer so that the losses have the least sum, and the sizes stay within
 * the budget. Each layer's sizes rise from 0. The list holds that one split, if there is one.
 */
export function cheapestWithin(sizes: Gains, losses: Gains, budget: number): number[][] {
  const share = Math.max(budget / SHARES, 1);
  const sharesOf = sizes.map((own) => own.map((size) => Math.ceil(size / share)));
  // Of a layer's choices that take the same shares, only the one with the least loss can win.
  const choiceAt = sharesOf.map((own, layer) => {
    const byFallingLoss = range(own.length).sort((a, b) => losses[layer][b] - losses[layer][a]);
    return new Map(byFallingLoss.map((choice) => [own[choice], choice]));
  });
  const byShares = sharesOf.map((own, layer) =>
    range(Math.min(Math.max(...own), SHARES) + 1).map(
      (taken) => -(losses[layer][choiceAt[layer].get(taken) ?? -1] ?? Infinity),
    ),
  );
  const all = Math.floor(budget / share);
  const unspent = range(all + 1).map(() => 0);
  const splits = bestSplits([...byShares, unspent], all, 1);
  return splits.map((split) => choiceAt.map((own, layer) => own.get(split[layer]) as number));
}

/**
 * `cheapestWithin` rounds each size up, which over many layers leaves much unspent. This spends it,
 * each time on the change that saves the most loss for its size.
 */
export function withRestSpent(
  start: readonly number[],
  sizes: Gains,
  losses: Gains,
  budget: number,
): number[] {
  const picks = [...start];
  for (;;) {
    const left = budget - sum(picks.map((pick, layer) => sizes[layer][pick]));
    let best = { layer: -1, choice: 0, saving: 0 };
    for (const [layer, pick] of picks.entries()) {
      for (const [choice, size] of sizes[layer].entries()) {
        const added = size - sizes[layer][pick];
        const saving = (losses[layer][pick] - losses[layer][choice]) / Math.max(added, 1);
        if (added <= left && saving > best.saving) best = { layer, choice, saving };
      }
    }
    if (best.layer < 0) return picks;
    picks[best.layer] = best.choice;
  }
}
