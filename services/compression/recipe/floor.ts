/** Checks a result against its recipe's quality gate, `floor`, and against its stages' targets. */
import type { Floor } from "../evaluate/evaluation-schema";
import { formatFigure } from "../quantities";
import type { Report } from "../recipe/report";
import type { Recipe } from "./schema";
import { BELOW_FLOOR, prunedRatesOf } from "./verdict";

type Figures = Pick<Report, "parent" | "result" | "tasks" | "stages">;
type Measured = [field: keyof Floor, name: string, value: number | undefined];
type Closeness = Partial<Record<"kl" | "esap" | "top1" | "perplexity" | "perplexityRatio", number>>;

function closeness(figures: Closeness, where = ""): Measured[] {
  return [
    ["maxKl", `KL to the original${where}`, figures.kl],
    ["minEsap", `ESAP${where}`, figures.esap],
    ["minTop1", `Top-1 agreement${where}`, figures.top1],
    ["maxPerplexity", `Perplexity${where}`, figures.perplexity],
    ["maxPerplexityRatio", `Perplexity over the original's${where}`, figures.perplexityRatio],
  ];
}

/** Gives a sentence for each limit that the result breaks, whole or at a prepared pruning rate. */
export function breachesOf(
  floor: Floor,
  { parent, result, tasks = [], stages = [] }: Figures,
): string[] {
  const measured = [
    ...closeness({ ...result, perplexityRatio: result.perplexity / parent.perplexity }),
    ...prunedRatesOf({ stages }).flatMap((at) => closeness(at, ` at a pruning rate of ${at.rate}`)),
  ];
  for (const task of tasks) {
    measured.push(["minAccuracy", `Accuracy on ${task.name}`, task.result.accuracy]);
    measured.push(["maxAccuracyDrop", `The drop in accuracy on ${task.name}`, -task.change.value]);
  }
  return measured.flatMap(([field, name, value]) => {
    const limit = floor[field];
    if (limit === undefined || value === undefined) return [];
    if (field.startsWith("max") ? value <= limit : value >= limit) return [];
    return `${name} is ${formatFigure(value)}, and floor.${field} is ${limit}.`;
  });
}

/** A last stage's target is held to the evaluation, and an earlier one's to its own best trial. */
function missedTargets({ stages }: Pick<Recipe, "stages">, report: Figures): string[] {
  return stages.flatMap(({ method, minEsap }, at) => {
    if (typeof minEsap !== "number") return [];
    const isLast = at === stages.length - 1;
    const { esap } = isLast
      ? report.result
      : (report.stages[at].details.winner as Figures["result"]);
    return esap >= minEsap
      ? []
      : `ESAP is ${formatFigure(esap)}, and the minEsap of ${method} is ${minEsap}. Allow more bytes or minutes.`;
  });
}

/** Says why the result fails its job, if it does. */
export function failureOf(
  recipe: Pick<Recipe, "floor" | "stages">,
  report: Figures,
): string | undefined {
  const missed = [...breachesOf(recipe.floor ?? {}, report), ...missedTargets(recipe, report)];
  return missed.length > 0 ? [BELOW_FLOOR, ...missed].join(" ") : undefined;
}
