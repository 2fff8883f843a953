/** Evaluates the result on held-out text, loading it at each pruning rate. */
import { loadAtPruningRate } from "../../checkpoint/pruning-rates";
import { loadedBytes, storedBytes } from "../../checkpoint/storage";
import type { RateReport } from "../../evaluate/rate-report";
import { closenessOf, scoredTokens, Scorer } from "../../inference/scorer";
import type { Layout } from "../../model/layout";
import { cutToPruningRate, UNCUT } from "../../model/pruning-rates";
import { product, sum } from "../../numbers";
import type { Review } from "../../stage/method";
import { divergence } from "../../tensor/kernels";

const REVIEW_SAMPLES = 64;

function blockValues(layout: Layout): number {
  return sum(layout.linears().map(({ weight }) => product(layout.entry(weight).shape)));
}

export async function reviewPruningRates({
  session,
  parent,
  result,
  heldOut,
}: Review): Promise<{ rates: RateReport[] }> {
  const { layout } = result;
  const scorer = await Scorer.open(
    session,
    await parent.load(session),
    heldOut.slice(0, REVIEW_SAMPLES),
  );
  const metrics = { ...divergence(scoredTokens) };
  const rates = [];
  for (const [name, rate] of Object.entries({ 0: UNCUT, ...layout.pruningRates })) {
    const [scores] = await session.nested(async (inner) =>
      scorer.score(await loadAtPruningRate(inner, result, Number(name)), [[]], metrics),
    );
    const cut = cutToPruningRate(layout, rate).layout;
    rates.push({
      rate: Number(name),
      achieved: 1 - blockValues(cut) / blockValues(layout),
      bytes: storedBytes(cut),
      residentBytes: loadedBytes(cut),
      ...closenessOf(scores),
      top1: scores.top1.perToken,
      perplexity: Math.exp(scores.nll.perToken),
      perplexityRatio: Math.exp(scores.nll.perToken - scores.referenceNll.perToken),
    });
  }
  return { rates };
}
