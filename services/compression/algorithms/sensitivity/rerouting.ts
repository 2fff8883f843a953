/** Routes a table's tokens again by the family's own rule, as if some experts had been removed. */
import type { MixtureOfExperts } from "../../families/architecture";
import { range } from "../../numbers";
import { Tensor } from "../../tensor/tensor";
import type { ExpertTable } from "./expert-tables";

/** The key of an expert that cannot be chosen. It is finite, so that sums of keys still rank. */
const BARRED = -1e30;
const LEAST_DIVISOR = 1e-300;

interface Scores {
  /** Each expert's weight if it is chosen, before the weights are renormalised. */
  scores: Tensor;
  /** The experts with the highest keys are chosen. */
  keys: Tensor;
}

function scoresOf({ moe, logits: stored, bias }: ExpertTable, isKept: Tensor): Scores {
  const logits = Tensor.where(isKept, stored.cast("F64"), BARRED);
  const biased = (scores: Tensor): Scores => ({
    scores,
    keys: Tensor.where(isKept, scores.add(bias?.flatten() ?? 0), BARRED),
  });
  switch (moe.router.scores) {
    case "softmax":
      return { scores: logits.softmax(-1), keys: logits };
    case "biasedSoftmax":
      return biased(logits.softmax(-1));
    case "biasedSigmoid":
      return biased(logits.neg().exp().add(1).pow(-1));
    case "sparseMixer":
      return { scores: logits.onesLike(), keys: logits };
  }
}

/** Marks the positions, of so many, that each row of indices names. */
function marked(indices: Tensor, positions: number): Tensor {
  return indices
    .unsqueeze(-1)
    .equal(Tensor.of(range(positions), "I64"))
    .max(-2);
}

function withinChosenGroups({ router }: MixtureOfExperts, keys: Tensor): Tensor {
  const { count, chosen, leastEach } = router.groups;
  if (chosen >= count) return keys;
  const byGroup = keys.unflatten(-1, [count, -1]);
  const best = byGroup.topK(leastEach).values.sum(-1).topK(chosen).indices;
  return Tensor.where(marked(best, count).unsqueeze(-1), byGroup, BARRED).flatten(-2);
}

export interface Rerouted {
  /** The routing weights are tokens x experts, up to the router's constant scale. */
  weights: Tensor;
  /** Σ_e w a, which is tokens x draws. */
  output: Tensor;
  /**
   * The same sum if one more expert is removed, which is tokens x draws x experts. It assumes that
   * the token keeps its groups, and gives the freed place to its next expert.
   */
  outputWithout: Tensor;
}

export function reroute(layer: ExpertTable, kept: readonly boolean[]): Rerouted {
  const { topK, router } = layer.moe;
  const { scores, keys } = scoresOf(layer, Tensor.of(kept.map(Number), "BOOL"));
  const ranked = withinChosenGroups(layer.moe, keys).topK(Math.min(topK + 1, kept.length)).indices;
  const isChosen = marked(ranked.narrow(-1, 0, topK), kept.length);
  const next = ranked.narrow(-1, -1, 1);

  const chosenScores = scores.mul(isChosen);
  const terms = layer.products.mul(scores.unsqueeze(1));
  const total = terms.mul(isChosen.unsqueeze(1)).sum(-1);
  const replaced = terms.takeAlong(-1, next.unsqueeze(1)).sub(terms).mul(isChosen.unsqueeze(1));

  let divisor = Tensor.of([[1]], "F64");
  let divisorWithout = divisor;
  if (router.renormalises) {
    divisor = chosenScores.sum(-1).unsqueeze(-1).clamp(LEAST_DIVISOR, null);
    divisorWithout = divisor.add(scores.gather(-1, next).sub(scores).mul(isChosen));
  } else if (router.scores === "softmax" || router.scores === "biasedSoftmax") {
    // The softmax shares a removed expert's probability among the others.
    divisorWithout = scores.neg().add(1);
  }
  return {
    weights: chosenScores.div(divisor),
    output: total.div(divisor),
    outputWithout: total
      .unsqueeze(-1)
      .add(replaced)
      .div(divisorWithout.clamp(LEAST_DIVISOR, null).unsqueeze(1)),
  };
}
