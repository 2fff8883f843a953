/** The commands that load a result, its exports and a stack, each in its own runtime. */
import type { Loading } from "../exports/format";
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
export interface LoadedExport extends Loading {
  format: ExportName;
  /** The folder inside the export that holds its adapters' base, if it brings one. */
  base?: string;
  /** The number of files of a GGUF export that is split. */
  splits?: number;
}

export interface Finished {
  recipe: Pick<Recipe, "model" | "tensorParallel">;
  report: Pick<Report, "stages"> & { exports?: LoadedExport[] };
}

/** The values that vLLM allows for --max-lora-rank. */
const LORA_RANKS = [8, 16, 32, 64, 128, 256, 320, 512];

function reportOn(format: ExportName, job?: Finished): LoadedExport | undefined {
  return job?.report.exports?.find((one) => one.format === format);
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
  const shipped = reportOn("peft", job)?.base;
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
  const splits = reportOn("gguf", job)?.splits;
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

function vllmSnippet(model: string, job?: Finished, options: string[] = []): Snippet {
  const ranks = job?.recipe.tensorParallel ?? 1;
  const all = [...(ranks > 1 ? [`--tensor-parallel-size ${ranks}`] : []), ...options];
  const code = ["vllm serve", shellWord(model), ...all].join(" ");
  return { label: "Serve it with vLLM", language: "sh", code };
}

function vllmSnippets(folder: string, job?: Finished): Snippet[] {
  const serving = vllmSnippet(folder, job);
  if (!reportOn("vllm", job)?.needsPlugin) return [serving];
  const plugin = "pip install ./integrations/vllm  # in Espalier's folder, once";
  return [{ ...serving, code: `${plugin}\n${serving.code}` }];
}

/** vLLM finds a base on the hub by its name. */
function loraSnippets(folder: string, job?: Finished): Snippet[] {
  const { loraRank = Infinity, base } = reportOn("peft", job) ?? {};
  const most = LORA_RANKS.find((rank) => rank >= loraRank);
  const [, repository, revision] = /^hf:([^@]+)@(.+)$/.exec(job?.recipe.model ?? "") ?? [];
  if (!most || !repository || base) return [];
  const options = [
    `--revision ${shellWord(revision)}`,
    `--enable-lora --max-lora-rank ${most}`,
    `--lora-modules ${shellWord(`tuned=${folder}`)}`,
  ];
  return [vllmSnippet(repository, job, options)];
}

const EXPORT_SNIPPETS: Record<ExportName, (folder: string, job?: Finished) => Snippet[]> = {
  transformers: (folder) => [python("Load it with stock transformers", [], fromPretrained(folder))],
  "compressed-tensors": (folder) => [
    vllmSnippet(folder),
    python("Load it with compressed-tensors", ["compressed-tensors"], fromPretrained(folder)),
  ],
  gguf: ggufSnippets,
  peft: (folder, job) => [...peftSnippets(folder, job), ...loraSnippets(folder, job)],
  vllm: vllmSnippets,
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
