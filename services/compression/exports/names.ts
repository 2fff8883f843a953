export const EXPORT_NAMES = ["transformers", "compressed-tensors", "gguf", "peft", "vllm"] as const;
export type ExportName = (typeof EXPORT_NAMES)[number];

/** Where a result holds an export's files. */
export function exportFolder(name: string): string {
  return `exports/${name}`;
}

export const GGUF_FILE = "model.gguf";
/** Ollama imports a GGUF file through this one. */
export const OLLAMA_FILE = "Modelfile";
export const GGUF_NAMES = /^model(-\d{5}-of-\d{5})?\.gguf$/;

/** llama.cpp finds the other files of a split model from the name of the first. */
export function ggufFileName(index: number, count: number): string {
  const [own, all] = [index + 1, count].map((number) => String(number).padStart(5, "0"));
  return count === 1 ? GGUF_FILE : `model-${own}-of-${all}.gguf`;
}

/** Where a `peft` export holds its base, if the adapters do not lie on the recipe's model. */
export const SHIPPED_BASE = "base";
