/**
 * Shares the budget of values among the projections by estimated KL. If an error's direction is
 * unrelated to the gradient g, the mean of (g · d)² is ‖g‖² ‖d‖² over the number of outputs. The
 * backward pass gives ‖g‖², and the weighted tensor's spectrum gives ‖d‖² at every rank.
 */
import { fullest, type Ranks, tuckerValues } from "../../algorithms/decomposition/tucker";
import { cheapestWithin } from "../../algorithms/search/knapsack";
import { estimateKl, estimationIn } from "../../algorithms/sensitivity/fisher";
import { matrixRows } from "../../checkpoint/matrices";
import { product, sum } from "../../numbers";
import type { Progress } from "../../progress";
import type { Stage } from "../../stage/method";
import { inputObserver, ofOutputGradients, pooled } from "../../tensor/overlay";
import { Tensor } from "../../tensor/tensor";
import type { FactoredExperts } from "./factored-experts";
import { weightedLosses } from "./fit";
import type { Settings } from "./options";
import { candidatesWithin } from "./ranks";
import { symmetrised } from "./statistics";

/** A projection gets one of these multiples of its equal share. */
const SHARES = [0.5, 0.625, 0.75, 0.875, 1, 1.125, 1.25, 1.375, 1.5];
const ESTIMATE_TOKENS = 2 ** 13;

interface Choices {
  /** The fullest ranks within each share that has room for any. */
  ranks: Ranks[];
  values: number[];
  kl: number[];
}

async function measureChoices(
  stage: Stage,
  expertTensors: readonly FactoredExperts[],
  plannedOf: (experts: FactoredExperts) => Ranks,
  settings: Settings,
  progress: Progress,
): Promise<Choices[]> {
  const estimation = await estimationIn(stage, "budgets", {
    samples: await stage.samples("calibration"),
    tokens: ESTIMATE_TOKENS,
    progress: progress.part(0, 0.5),
  });
  const ofGradients = expertTensors.map((experts) =>
    inputObserver(experts.linear.weight, "sum", (rows) => [
      Tensor.stack(experts.pieces.map((_, piece) => experts.outputsOf(piece, rows).pow(2).sum())),
    ]),
  );
  const gradientSquares = await estimateKl(
    estimation,
    ofGradients.map(pooled).map(ofOutputGradients),
  );

  const ofInputs = expertTensors.map(({ linear }) =>
    pooled(
      inputObserver(linear.weight, "sum", (rows) => [
        rows.halfGram(),
        rows.select(1, 0).onesLike().sum(),
      ]),
    ),
  );
  const measured = await estimation.model.in(stage.session).observe(estimation.samples, ofInputs);

  const choices: Choices[] = [];
  for (const [at, experts] of expertTensors.entries()) {
    const { shape, linear, pieces } = experts;
    const equalShare = tuckerValues(shape, plannedOf(experts));
    const candidates = SHARES.map((share) =>
      candidatesWithin(
        shape,
        Math.min(share * equalShare, product(shape) - 1),
        settings.expertAxis,
      ),
    ).filter((own) => own.length > 0);
    const ranks = candidates.map((own) => fullest(shape, own) as Ranks);
    const inputs = symmetrised(measured[2 * at]).div(measured[2 * at + 1]);
    const inByOut = matrixRows(stage.input, linear)(0, shape[0]).transpose();
    for (const piece of pieces.keys()) {
      const weights = experts.outputsOf(piece, inByOut).transpose();
      const losses = await stage.session.nested((session) =>
        weightedLosses(session, weights, shape, candidates, inputs, settings),
      );
      const klPerLoss = gradientSquares[at][piece] / (shape[0] * shape[1]);
      const values = ranks.map((own) => tuckerValues(shape, own));
      choices.push({ ranks, values, kl: losses.map((loss) => loss * klPerLoss) });
    }
    progress.report(0.5 + (0.5 * (at + 1)) / expertTensors.length);
  }
  return choices;
}

/** Gives ranks for each tensor's each piece, which hold no more values in all than the planned ones. */
export async function estimatedBudgets(
  stage: Stage,
  expertTensors: readonly FactoredExperts[],
  plannedOf: (experts: FactoredExperts) => Ranks,
  settings: Settings,
  progress: Progress,
): Promise<Map<FactoredExperts, Ranks[]>> {
  const { sparsity, blocks, expertAxis, floor } = settings;
  const name = `expert budgets 1 ${JSON.stringify([sparsity, blocks, expertAxis, floor, stage.seed])}`;
  const choices = await stage.remember(name, "calibration", () =>
    stage.session.nested((session) =>
      measureChoices({ ...stage, session }, expertTensors, plannedOf, settings, progress),
    ),
  );
  const planned = expertTensors.flatMap((experts) => experts.pieces.map(() => plannedOf(experts)));
  const budget = sum(
    expertTensors.map(
      (experts) => experts.pieces.length * tuckerValues(experts.shape, plannedOf(experts)),
    ),
  );
  const [picks] = cheapestWithin(
    choices.map(({ values }) => values.map((count) => count - values[0])),
    choices.map(({ kl }) => kl),
    budget - sum(choices.map(({ values }) => values[0])),
  );
  const ranks = picks?.map((pick, at) => choices[at].ranks[pick]) ?? planned;
  return new Map(expertTensors.map((experts) => [experts, ranks.splice(0, experts.pieces.length)]));
}
