import type { Evaluation } from "../evaluate/evaluate";
import { damageOf } from "./damage";
import { failureOf } from "./floor";
import type { Plan, Size } from "./plan-recipe";
import { type Report, REPORT_FORMAT, type ResidentSize } from "./report";
import { littleTextWarning } from "./verdict";

const NO_SMALLER = "The result is no smaller than the original model.";

/** Puts the figures together, and judges them. */
export function buildReport(
  plan: Plan,
  {
    parentResidentBytes,
    ...size
  }: Size & ResidentSize & { ownBytes: number; parentResidentBytes?: number },
  { parentPerplexity, fingerprint, intervals, residualStream, ...quality }: Evaluation,
  {
    warnings,
    klToTuned,
    ...rest
  }: Pick<Report, "stages" | "data" | "tasks" | "exports" | "performance" | "warnings"> & {
    klToTuned?: number;
  },
): Report {
  const figures = {
    parent: { ...plan.parent, residentBytes: parentResidentBytes, perplexity: parentPerplexity },
    result: { ...size, ratio: plan.parent.bytesAt16Bits / size.bytes, ...quality },
    intervals,
    residualStream,
    ...rest,
    fingerprint,
  };
  const verdict = {
    failure: failureOf(plan.recipe, figures),
    damage: damageOf(plan, figures, klToTuned),
  };
  const isNoSmaller =
    plan.stages.some(({ keepsSize }) => !keepsSize) && size.ownBytes >= plan.parent.bytes;
  const all = [
    ...plan.warnings,
    ...warnings,
    littleTextWarning(figures),
    isNoSmaller ? NO_SMALLER : undefined,
    verdict.damage,
    verdict.failure,
  ];
  return {
    format: REPORT_FORMAT,
    verdict,
    ...figures,
    warnings: all.filter((one) => one !== undefined),
  };
}
