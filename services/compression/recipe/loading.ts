/** The commands that load a result, its exports and a stack, each in its own runtime. */
import {
  exportFolder,
  type ExportName,
  GGUF_FILE,
  ggufFileName,
  OLLAMA_FILE,
} from "../exports/names";
import type { Report } from "./report";
import type { Recipe } from "./schema";
import { prunedRatesOf } from "./verdict";

export interface Snippet {
  label: string;
  language: "python" | "sh";
  code: string;
}

/** What an export's commands depend on. */
export interface LoadedExport {
  format: ExportName;
  /** The folder inside the export that holds its adapters' base, if it brings one. */
  base?: string;
  /** The number of files of a GGUF export that is split. */
  splits?: number;
}

export interface Finished {
  recipe: Pick<Recipe, "model">;
  report: Pick<Report, "stages"> & { exports?: LoadedExport[] };
}

export function shellWord(text: string): string {
  return /^[\w./:@][\w./:@=-]*$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

function quoted(text: string): string {
  return JSON.stringify(text);
}

function python(label: string, packages: string[], lines: string[]): Snippet {
  const install = `# pip install ${["torch", "transformers", ...packages].join(" ")}`;
  return { label, language: "python", code: [install, ...lines].join("\n") };
}

function fromPretrained(folder: string, options: string[] = []): string[] {
  return [
    "from transformers import AutoModelForCausalLM, AutoTokenizer",
    "",
    `model = AutoModelForCausalLM.from_pretrained(${[quoted(folder), ...options].join(", ")})`,
    `tokenizer = AutoTokenizer.from_pretrained(${quoted(folder)})`,
  ];
}

export function hasLoader(files: readonly { path: string }[]): boolean {
  return files.some(({ path }) => /^[^/]+\.py$/.test(path));
}

export function modelSnippets(folder: string, needsLoader: boolean, job?: Finished): Snippet[] {
  const trust = needsLoader ? ["trust_remote_code=True"] : [];
  const whole = python("Load it in Python", [], fromPretrained(folder, trust));
  const rate = job && prunedRatesOf(job.report).at(0)?.rate;
  if (!rate) return [whole];
  const pruned = fromPretrained(folder, [...trust, `pruning_rate=${rate}`]);
  return [whole, python(`Load it at a pruning rate of ${rate}`, [], pruned)];
}

export function memberSnippet(stack: string, name: string): Snippet {
  const options = [`base=${quoted(`${stack}/base`)}`, "trust_remote_code=True"];
  return python(`Load the member ${name}`, [], fromPretrained(`${stack}/members/${name}`, options));
}

/** The source of the model that the adapters were put on. */
function adapterBase({ recipe, report: { stages } }: Finished): string | undefined {
  const at = stages.findIndex(({ method }) => ["finetune", "lora-quant"].includes(method));
  if (at < 0) return undefined;
  return at > 0 ? `artifact:${stages[at - 1].artifacts.checkpoint}` : recipe.model;
}

function peftSnippets(folder: string, job?: Finished): Snippet[] {
  const label = "Load the adapters with PEFT";
  const onBase = (base: string): Snippet =>
    python(
      label,
      ["peft"],
      [
        "from peft import PeftModel",
        ...fromPretrained(base, ["trust_remote_code=True"]),
        `model = PeftModel.from_pretrained(model, ${quoted(folder)})`,
      ],
    );
  const shipped = job?.report.exports?.find(({ format }) => format === "peft")?.base;
  if (shipped) return [onBase(`${folder}/${shipped}`)];
  const id = job && /^artifact:(.+)$/.exec(adapterBase(job) ?? "")?.[1];
  if (!id) {
    const load = `model = AutoPeftModelForCausalLM.from_pretrained(${quoted(folder)})`;
    return [python(label, ["peft"], ["from peft import AutoPeftModelForCausalLM", "", load])];
  }
  const base = `base-${id}`;
  return [
    { label: "Pull the adapters' base", language: "sh", code: `espalier pull ${id} --out ${base}` },
    onBase(base),
  ];
}

function ggufSnippets(folder: string, job?: Finished): Snippet[] {
  const splits = job?.report.exports?.find(({ format }) => format === "gguf")?.splits;
  const first = shellWord(`${folder}/${splits ? ggufFileName(0, splits) : GGUF_FILE}`);
  const llamaCpp: Snippet = {
    label: "Run it with llama.cpp",
    language: "sh",
    code: `llama-cli -m ${first}`,
  };
  if (splits) return [llamaCpp];
  const code = `ollama create compressed -f ${shellWord(`${folder}/${OLLAMA_FILE}`)}\nollama run compressed`;
  return [llamaCpp, { label: "Run it with Ollama", language: "sh", code }];
}

const EXPORT_SNIPPETS: Record<ExportName, (folder: string, job?: Finished) => Snippet[]> = {
  transformers: (folder) => [python("Load it with stock transformers", [], fromPretrained(folder))],
  "compressed-tensors": (folder) => [
    { label: "Serve it with vLLM", language: "sh", code: `vllm serve ${shellWord(folder)}` },
    python("Load it with compressed-tensors", ["compressed-tensors"], fromPretrained(folder)),
  ],
  gguf: ggufSnippets,
  peft: peftSnippets,
};

/** `folder` holds the export's own files. */
export function exportSnippets(format: ExportName, folder: string, job?: Finished): Snippet[] {
  return EXPORT_SNIPPETS[format](folder, job);
}

/** Gives the snippets for a pulled result, and then those for each export inside it. */
export function resultSnippets(folder: string, needsLoader: boolean, job: Finished): Snippet[] {
  const ofExports = (job.report.exports ?? []).flatMap(({ format }) =>
    exportSnippets(format, `${folder}/${exportFolder(format)}`, job).map((snippet) => ({
      ...snippet,
      label: `${snippet.label} (${exportFolder(format)})`,
    })),
  );
  return [...modelSnippets(folder, needsLoader, job), ...ofExports];
}
