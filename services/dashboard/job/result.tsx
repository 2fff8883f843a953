import type { ReactNode } from "react";
import type { Report } from "../../api";
import { formatBytes, formatCount, formatPercent } from "../../compression/quantities";
import { MEANINGS } from "../../compression/recipe/outcome";
import { intervalText } from "../../compression/recipe/summary";
import { littleTextWarning, prunedRatesOf, scoredTokensOf } from "../../compression/recipe/verdict";
import { Notice } from "../parts/states";
import { type Tile, Tiles } from "../parts/tiles";

function tilesOf(report: Report): Tile[] {
  const { parent, result, intervals } = report;
  const klRange = intervalText(intervals?.kl, (end) => end.toFixed(4));
  return [
    {
      label: "Weights",
      value: formatBytes(result.bytes),
      detail:
        result.ownBytes < result.bytes
          ? `${formatBytes(result.ownBytes)} without its base`
          : `from ${formatBytes(parent.bytes)}`,
      meaning: `${formatCount(result.parameters)} parameters, from ${formatCount(parent.parameters)}.`,
    },
    {
      label: "Ratio",
      value: `${result.ratio.toFixed(2)}×`,
      detail: "against 16 bits",
      meaning: "The original's size at 16 bits, over this one's. Higher is better.",
    },
    {
      label: "Perplexity",
      value: result.perplexity.toFixed(2),
      detail: `from ${parent.perplexity.toFixed(2)}`,
      meaning: MEANINGS.perplexity,
    },
    {
      label: "KL to the original",
      value: result.kl.toFixed(4),
      detail: klRange && `${klRange} at 95%`,
      meaning: MEANINGS.kl,
    },
    { label: "ESAP", value: result.esap.toFixed(4), meaning: MEANINGS.esap },
    {
      label: "Same top token",
      value: formatPercent(result.top1),
      detail: `of ${formatCount(scoredTokensOf(report))} tokens`,
      meaning: MEANINGS.top1,
    },
  ];
}

export function ResultFigures({ report }: { report: Report }): ReactNode {
  const littleText = littleTextWarning(report);
  return (
    <>
      {littleText && <Notice tone="warning">{littleText}</Notice>}
      {prunedRatesOf(report).length > 0 && <h2 className="divider">The unpruned model</h2>}
      <Tiles tiles={tilesOf(report)} />
    </>
  );
}
