/** A report as people read it: in the model card, and in the terminal. */
import { formatBytes, formatCount } from "../quantities";
import type { Recipe } from "../recipe/schema";
import type { Performance } from "./performance";
import type { Report } from "./report";

/** With a heading row. */
export function beforeAndAfter({ parent, result }: Report): string[][] {
  return [
    ["", "Parent", "Result"],
    ["Weights", formatBytes(parent.bytes), formatBytes(result.bytes)],
    ["Ratio against the parent at 16 bits", "", `${result.ratio.toFixed(2)}x`],
    ["Parameters", formatCount(parent.parameters), formatCount(result.parameters)],
    ["Perplexity", parent.perplexity.toFixed(2), result.perplexity.toFixed(2)],
    ["KL to the parent (nats per token)", "", result.kl.toFixed(4)],
    ["ESAP", "", result.esap.toFixed(4)],
    ["Same top token", "", `${(100 * result.top1).toFixed(1)}%`],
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

export function loadingSnippet(path: string, needsLoader: boolean): string {
  const folder = JSON.stringify(path);
  const trust = needsLoader ? ", trust_remote_code=True" : "";
  return [
    "from transformers import AutoModelForCausalLM, AutoTokenizer",
    "",
    `model = AutoModelForCausalLM.from_pretrained(${folder}${trust})`,
    `tokenizer = AutoTokenizer.from_pretrained(${folder})`,
  ].join("\n");
}

/** Keeps a user's words from being read as Markdown or HTML. */
function literal(text: string): string {
  return text.replace(/\s+/g, " ").replace(/[\\`*_[\]<>&|#!~]/g, "\\$&");
}

export function modelCard(recipe: Recipe, report: Report, needsLoader: boolean): string {
  const [heading, ...rows] = beforeAndAfter(report).map((row) => `| ${row.join(" | ")} |`);
  const hubName = /^hf:([^@]+)/.exec(recipe.model)?.[1];
  const baseModel = hubName ? [`base_model: ${JSON.stringify(hubName)}`] : [];
  const methods = recipe.stages.map((stage) => `\`${stage.method}\``).join(", then ") || "no stage";
  const sections = [
    ["---", "library_name: transformers", ...baseModel, "tags: [espalier]", "---"].join("\n"),
    `# ${literal(recipe.name ?? "A compressed model")}`,
    `Made by Espalier from ${literal(recipe.model)} with ${methods}. The parent's licence applies. ` +
      "`recipe.json` holds every setting, and `report.json` every figure.",
    [heading, "| --- | ---: | ---: |", ...rows].join("\n"),
    `Measured on ${formatCount(report.data.evaluation?.tokens ?? 0)} tokens of evaluation text.`,
    ...report.warnings.map((warning) => `> ${literal(warning)}`),
    ["```python", loadingSnippet("path/to/this/folder", needsLoader), "```"].join("\n"),
  ];
  return `${sections.join("\n\n")}\n`;
}
