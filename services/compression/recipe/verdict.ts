/** What users must know of a result before its figures. A report's warnings repeat all of it. */
import type { RateReport } from "../evaluate/rate-report";
import { counted } from "../stage/wording";
import type { Report, Verdict } from "./report";

/** Figures from fewer scored tokens than this say almost nothing. */
const FEW_TOKENS = 200;

export const HEAVY_DAMAGE = "Heavy damage";
export const BELOW_FLOOR = "The result is below the quality floor.";

/** Reports of earlier releases have their verdict only among their warnings. */
export function verdictOf({ verdict, warnings }: Pick<Report, "verdict" | "warnings">): Verdict {
  const startingWith = (start: string) => warnings.find((one) => one.startsWith(start));
  return verdict ?? { failure: startingWith(BELOW_FLOOR), damage: startingWith(HEAVY_DAMAGE) };
}

export function alertsOf(report: Report): string[] {
  const { failure, damage } = verdictOf(report);
  return [failure, damage].filter((alert) => alert !== undefined);
}

/** Whether the result, as it loads unpruned, has neither failed nor been damaged. */
export function isSound(report: Report): boolean {
  const { failure, damage } = verdictOf(report);
  return !failure && !damage?.startsWith(`${HEAVY_DAMAGE}:`);
}

/** The verdict in a few words, for lists. A result with no alert has none. */
export function verdictLabel(report: Report): string | undefined {
  const { failure, damage } = verdictOf(report);
  if (failure) return "below its floor";
  if (!damage) return undefined;
  return isSound(report) ? "heavy damage when pruned" : "heavy damage";
}

export function scoredTokensOf({ data: { evaluation } }: Pick<Report, "data">): number {
  return evaluation?.scoredTokens ?? evaluation?.tokens ?? 0;
}

export function littleTextWarning(report: Pick<Report, "data">): string | undefined {
  const tokens = scoredTokensOf(report);
  if (tokens >= FEW_TOKENS) return undefined;
  return `These figures come from only ${counted(tokens, "token")}, which is too little text to trust them. Give data.evaluation a few thousand tokens.`;
}

/** The warnings that are not shown as alerts, or beside the figures. */
export function otherWarnings(report: Report): string[] {
  const shown = [...alertsOf(report), littleTextWarning(report)];
  return report.warnings.filter((warning) => !shown.includes(warning));
}

/** The figures at each prepared pruning rate, which only the last stage can leave. */
export function ratesOf({ stages }: Pick<Report, "stages">): RateReport[] {
  return (stages.at(-1)?.details.rates as RateReport[] | undefined) ?? [];
}

export function prunedRatesOf(report: Pick<Report, "stages">): RateReport[] {
  return ratesOf(report).filter(({ rate }) => rate > 0);
}
