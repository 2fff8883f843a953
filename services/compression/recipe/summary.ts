/** A report's tables, as people read them. */
import type { Interval } from "../evaluate/intervals";
import type { Performance } from "../evaluate/performance";
import { exportFolder } from "../exports/names";
import { formatBytes, formatCount, formatPercent } from "../quantities";
import type { Report } from "./report";
import { ratesOf } from "./verdict";

export function intervalText(
  interval: Interval | null | undefined,
  shown: (end: number) => string,
): string {
  return interval ? interval.map(shown).join(" to ") : "";
}

/** Gives the table that compares the result with the original model, with a heading row. */
export function beforeAndAfter({
  parent,
  result,
  intervals,
  tasks = [],
  exports = [],
}: Report): string[][] {
  function row(
    name: string,
    before: number | null,
    after: number,
    interval: Interval | null | undefined,
    shown: (value: number) => string,
  ): string[] {
    return [
      name,
      before === null ? "" : shown(before),
      shown(after),
      intervalText(interval, shown),
    ];
  }
  const digits = (count: number) => (value: number) => value.toFixed(count);
  return [
    ["", "Original", "Result", "95% interval"],
    row("Weights", parent.bytes, result.bytes, null, formatBytes),
    ...(result.residentBytes
      ? [
          row(
            "Weights once loaded",
            parent.residentBytes ?? null,
            result.residentBytes,
            null,
            formatBytes,
          ),
        ]
      : []),
    ...(result.ownBytes < result.bytes
      ? [row("Weights without the base", null, result.ownBytes, null, formatBytes)]
      : []),
    row(
      "Ratio against the original at 16 bits",
      null,
      result.ratio,
      null,
      (ratio) => `${ratio.toFixed(2)}x`,
    ),
    row("Parameters", parent.parameters, result.parameters, null, formatCount),
    row("Perplexity", parent.perplexity, result.perplexity, intervals?.perplexity, digits(2)),
    row("KL to the original (nats per token)", null, result.kl, intervals?.kl, digits(4)),
    row("ESAP", null, result.esap, intervals?.esap, digits(4)),
    row("Same top token", null, result.top1, intervals?.top1, formatPercent),
    ...tasks.map((task) =>
      row(
        `Accuracy on ${task.name}`,
        task.parent.accuracy,
        task.result.accuracy,
        task.result.interval,
        formatPercent,
      ),
    ),
    ...exports.map(({ format, bytes }) =>
      row(exportFolder(format), null, bytes, null, formatBytes),
    ),
  ];
}

export function timeSpent({ seconds, spent, steps, kernels }: Performance): string {
  const shown = (value: number): string => `${value.toFixed(1)} s`;
  const byStep = steps.map((step) => `${step.name} ${shown(step.seconds)}`);
  const lines = [
    `Took ${shown(seconds)} (${byStep.join(", ")}), of which ${shown(spent.sidecar)} computing.`,
  ];
  for (const form of new Set(kernels.map((kernel) => kernel.form))) {
    const names = kernels.filter((kernel) => kernel.form === form).map(({ name }) => name);
    lines.push(`Kernels (${form}): ${names.join(", ")}`);
  }
  return lines.join("\n");
}

/** Gives the table of the figures at each prepared pruning rate, or no rows if there are none. */
export function byPruningRate(report: Report): string[][] {
  const rows = ratesOf(report).map(({ rate, bytes, residentBytes, perplexity, kl, esap }) => [
    String(rate),
    formatBytes(bytes),
    formatBytes(residentBytes),
    perplexity.toFixed(2),
    kl.toFixed(4),
    esap.toFixed(4),
  ]);
  const heading = ["Pruning rate", "Weights", "Once loaded", "Perplexity", "KL", "ESAP"];
  return rows.length > 0 ? [heading, ...rows] : [];
}
