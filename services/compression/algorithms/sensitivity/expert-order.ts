/** Removes each layer's experts one at a time from its table, and records the cost of each set. */
import { argMax, range } from "../../numbers";
import type { Session } from "../../tensor/session";
import { Tensor } from "../../tensor/tensor";
import type { ExpertTable } from "./expert-tables";
import { reroute } from "./rerouting";

export interface ExpertOrder {
  /** A score for each expert, which rises strictly in the order of removal. */
  scores: number[];
  /** `curve[n]` is the cost of removing the first n experts. */
  curve: number[];
  /** These experts were chosen by no token that counts. */
  unvisited: number[];
}

/** Gives the cost of the present set, and then that of removing each expert besides. */
function costsOf(table: ExpertTable, kept: boolean[], original: Tensor): Tensor {
  const { output, outputWithout } = reroute(table, kept);
  const outputs = Tensor.concatenate([output.unsqueeze(-1), outputWithout], -1);
  return outputs.sub(original.unsqueeze(-1)).pow(2).flatten(0, 1).sum(0);
}

/** The groups take turns, since a pruned router's groups must be equal. Ties go to the earliest. */
function cheapest(costs: readonly number[], kept: readonly boolean[], groups: number): number {
  const size = kept.length / groups;
  const keptIn = range(groups).map(
    (group) => kept.slice(group * size, (group + 1) * size).filter(Boolean).length,
  );
  const fullest = Math.max(...keptIn);
  const open = range(kept.length).filter(
    (expert) => kept[expert] && keptIn[Math.floor(expert / size)] === fullest,
  );
  return open[argMax(open.map((expert) => -costs[expert]))];
}

/** A set can cost less than one of its subsets, but scores must give the order. */
function above(previous: number, cost: number): number {
  return Math.max(Math.min(cost, 3e38) || 0, previous * (1 + 1e-9) + 1e-30);
}

async function orderLayer(
  session: Session,
  layer: ExpertTable,
  given?: readonly number[],
): Promise<ExpertOrder> {
  const { experts } = layer;
  const { leastKept, router } = layer.moe;
  const kept = range(experts).map(() => true);
  const whole = reroute(layer, kept);
  // Some routers multiply all their weights by a constant.
  const scale = layer.weightSums.sum().div(whole.weights.sum());
  const [original, factor] = await session.keep([whole.output, scale.pow(2).mul(layer.factor)]);

  const used = await session.values(layer.products.abs().sum(1).mul(whole.weights).sum(0));
  const unvisited = range(experts).filter((expert) => used[expert] === 0);
  const order: ExpertOrder = { scores: kept.map(() => 0), curve: [], unvisited };
  let [costs, score] = [order.scores, 0];
  for (let left = experts; left > 0; left--) {
    // The experts that the router needs are ranked by the last costs that could be measured.
    if (left >= leastKept) {
      const [cost, ...without] = await session.values(costsOf(layer, kept, original).mul(factor));
      order.curve.push(cost);
      if (left > leastKept) costs = without;
    }
    const expert = cheapest(given ?? costs, kept, router.groups.count);
    score = above(score, costs[expert]);
    order.scores[expert] = score;
    kept[expert] = false;
  }
  return order;
}

/**
 * Each removal is of the expert that leaves the set cheapest or, if `given` scores each layer's
 * experts, of the one with the lowest score.
 */
export async function orderExperts(
  session: Session,
  layers: readonly ExpertTable[],
  given?: readonly (readonly number[])[],
): Promise<ExpertOrder[]> {
  const orders: ExpertOrder[] = [];
  for (const [at, layer] of layers.entries()) {
    orders.push(await session.nested((inner) => orderLayer(inner, layer, given?.[at])));
  }
  return orders;
}
