/** The README.md of a result, and of each of its exports. */
import { formatCount } from "../quantities";
import { exportSnippets, type LoadedExport, resultSnippets, type Snippet } from "./loading";
import { MEANINGS, outcomeOf } from "./outcome";
import type { Report } from "./report";
import type { Recipe } from "./schema";
import { beforeAndAfter, byPruningRate } from "./summary";
import { alertsOf, littleTextWarning, otherWarnings, scoredTokensOf } from "./verdict";

export const CARD_FILE = "README.md";
const HERE = "path/to/this/folder";

/** Keeps a user's words from being read as Markdown or HTML. */
function literal(text: string): string {
  return text.replace(/\s+/g, " ").replace(/[\\`*_[\]<>&|#!~]/g, "\\$&");
}

function quotes(warnings: readonly (string | undefined)[]): string[] {
  return warnings.flatMap((warning) => (warning ? `> ${literal(warning)}` : []));
}

function tables(...all: string[][][]): string[] {
  return all
    .filter((rows) => rows.length > 0)
    .map((cells) => {
      const [heading, ...rows] = cells.map((row) => `| ${row.map(literal).join(" | ")} |`);
      return [heading, `| --- |${" ---: |".repeat(cells[0].length - 1)}`, ...rows].join("\n");
    });
}

function opening(recipe: Recipe, report: Report, title: string, snippets: Snippet[]): string[] {
  return [
    `# ${literal(title)}`,
    ...alertsOf(report).map((alert) => `> **${literal(alert)}**`),
    ...outcomeOf(report).map(([label, text]) => `**${label}.** ${literal(text)}`),
    ...quotes([littleTextWarning(report)]),
    "## Loading it",
    ...snippets.map(
      ({ label, language, code }) => `${label}:\n\n\`\`\`${language}\n${code}\n\`\`\``,
    ),
    `Made by Espalier from ${literal(recipe.model)}. The original model's licence applies.`,
  ];
}

function measuredOn(report: Report): string {
  const { training } = report.data;
  const measured = `Measured on ${formatCount(scoredTokensOf(report))} tokens of evaluation text.`;
  if (!training) return measured;
  return `${measured} The training data has ${formatCount(training.scoredTokens ?? training.tokens)} scored tokens.`;
}

export function modelCard(recipe: Recipe, report: Report, needsLoader: boolean): string {
  const hubName = /^hf:([^@]+)/.exec(recipe.model)?.[1];
  const baseModel = hubName ? [`base_model: ${JSON.stringify(hubName)}`] : [];
  const methods = recipe.stages.map((stage) => `\`${stage.method}\``).join(", then ") || "none";
  const snippets = resultSnippets(HERE, needsLoader, { recipe, report });
  const sections = [
    ["---", "library_name: transformers", ...baseModel, "tags: [espalier]", "---"].join("\n"),
    ...opening(recipe, report, recipe.name ?? "A compressed model", snippets),
    "## Figures",
    ...tables(beforeAndAfter(report), byPruningRate(report)),
    measuredOn(report),
    [
      `- Perplexity: ${MEANINGS.perplexity}`,
      `- KL: ${MEANINGS.kl}`,
      `- ESAP: ${MEANINGS.esap}`,
    ].join("\n"),
    ...quotes(otherWarnings(report)),
    `Stages: ${methods}. \`recipe.json\` holds every setting, and \`report.json\` every figure.`,
  ];
  return `${sections.join("\n\n")}\n`;
}

export function exportCard(recipe: Recipe, report: Report, own: LoadedExport): string {
  const { format } = own;
  const snippets = exportSnippets(format, HERE, { recipe, report: { ...report, exports: [own] } });
  const sections = [
    ...opening(recipe, report, `${recipe.name}, as ${format}`, snippets),
    "The size and the figures are those of the result that this was exported from.",
  ];
  return `${sections.join("\n\n")}\n`;
}
