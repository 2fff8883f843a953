export const EXPORT_NAMES = ["transformers", "compressed-tensors", "gguf", "peft"] as const;
export type ExportName = (typeof EXPORT_NAMES)[number];

/** Where a result holds an export's files. */
export function exportFolder(name: string): string {
  return `exports/${name}`;
}

/** Where a `peft` export holds its base, if the adapters do not lie on the recipe's model. */
export const SHIPPED_BASE = "base";
