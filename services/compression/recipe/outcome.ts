/** What a job did, gained and cost, in the words that open its page, its model card and the CLI's report. */
import { formatBytes, formatCount, formatPercent } from "../quantities";
import type { StageSpec } from "../stage/method";
import { percent } from "../stage/wording";
import type { Report, StageReport } from "./report";
import { prunedRatesOf, scoredTokensOf } from "./verdict";

/** Two sizes or perplexities that differ by less than this share are called the same. */
const SAME = 0.005;

export const MEANINGS = {
  perplexity: "How unsure the model is of the text's next token. Lower is better.",
  kl: "How far its predictions are from the original's, in nats per token. Lower is better, and 0 is the same.",
  esap: "How much its predictions overlap the original's. Higher is better, and 1 is the same.",
  top1: "How often its likeliest next token is the original's. Higher is better.",
};

/** Reports of earlier releases have no summaries. */
function stageSentence({ method, summary, details }: StageReport): string {
  if (summary) return summary;
  const chosen = (details.recipe as { stages: StageSpec[] } | undefined)?.stages;
  const choice = chosen ? `, which chose ${chosen.map((one) => one.method).join(", then ")}` : "";
  return `Ran ${method}${choice}.`;
}

function whatWasDone({ stages }: Report): string {
  return stages.map(stageSentence).join(" ") || "Evaluated the model, and changed no weight.";
}

function sizeSentence({ parent, result }: Report): string {
  const [before, after] = [parent.bytes, result.bytes].map(formatBytes);
  if (result.ownBytes < result.bytes)
    return `It adds ${formatBytes(result.ownBytes)} to its base model, and takes ${after} with it. The original takes ${before}.`;
  const saved = 1 - result.bytes / parent.bytes;
  if (Math.abs(saved) < SAME) return `The weights take ${after}, as the original's do.`;
  const change = `${percent(Math.abs(saved))} ${saved > 0 ? "less" : "more"}`;
  return `The weights take ${after}, which is ${change} than the original's ${before}.`;
}

function whatWasGained(report: Report): string {
  const smallest = prunedRatesOf(report)
    .toSorted((a, b) => a.bytes - b.bytes)
    .at(0);
  if (!smallest) return sizeSentence(report);
  const pruned = `At a pruning rate of ${smallest.rate} they take ${formatBytes(smallest.bytes)}.`;
  return `${sizeSentence(report)} ${pruned}`;
}

function perplexitySentence({ parent, result }: Report): string {
  const [before, after] = [parent, result].map(({ perplexity }) => perplexity.toFixed(2));
  const rise = result.perplexity / parent.perplexity - 1;
  if (Math.abs(rise) < SAME) return `Perplexity stayed at about ${after}.`;
  const change = `${percent(Math.abs(rise))} ${rise > 0 ? "worse" : "better"}`;
  return `Perplexity went from ${before} to ${after}, which is ${change}.`;
}

function whatItCost(report: Report): string {
  const { result, tasks = [] } = report;
  const subject = prunedRatesOf(report).length > 0 ? "the unpruned result" : "the result";
  const tokens = formatCount(scoredTokensOf(report));
  return [
    `On ${tokens} tokens of evaluation text, ${subject} picks the same next token as the original ${formatPercent(result.top1)} of the time.`,
    perplexitySentence(report),
    ...tasks.map(
      ({ name, parent, result: own }) =>
        `Accuracy on ${name} went from ${formatPercent(parent.accuracy)} to ${formatPercent(own.accuracy)}.`,
    ),
  ].join(" ");
}

export function outcomeOf(report: Report): [label: string, text: string][] {
  return [
    ["What was done", whatWasDone(report)],
    ["Size", whatWasGained(report)],
    ["Quality", whatItCost(report)],
  ];
}
