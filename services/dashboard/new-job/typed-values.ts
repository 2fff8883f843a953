/** Turns what is typed in a field into a recipe's value, and back. */
import { parse as parseYaml } from "yaml";
import type { JsonSchema } from "../data/json-schema";

const DECIMAL = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;
const HUB_ADDRESS = /^https?:\/\/(?:huggingface|hf)\.co\/(?:datasets\/)?([^?#]+?)\/?(?:[?#].*)?$/;
const HUB_NAME = /^\w[\w.-]*\/\w[\w.-]*(@\S+)?$/;
const DATA_FILE = /\.(txt|jsonl?|csv|tsv|parquet|gz|zst)$/;
const ARTIFACT_ID = /^[0-9a-f]{24}$/;

/** A form has no paths, so a name, an address or an id that is pasted can mean only one thing. */
export function sourceOf(text: string): string {
  const name = HUB_ADDRESS.exec(text)?.[1].replace("/tree/", "@") ?? text;
  if (HUB_NAME.test(name) && !DATA_FILE.test(name)) return `hf:${name}`;
  return ARTIFACT_ID.test(text) ? `artifact:${text}` : text;
}

function parsedOr(text: string, parse: (text: string) => unknown, fallback: unknown): unknown {
  try {
    return parse(text);
  } catch {
    return fallback;
  }
}

function listOf(text: string, item: JsonSchema): unknown {
  const inner = /^\[(.*)\]$/s.exec(text)?.[1];
  if (item.type === "object") return parsedOr(`[${inner ?? text}]`, parseYaml, text);
  // A pattern of layers may hold a space, and a number or a name cannot.
  const separator = item.type === "string" && !item.enum ? /\s*,\s*/ : /[\s,]+/;
  const parts = (inner ?? text).trim().split(separator).filter(Boolean);
  const items = parts.map((part) => valueOf(part, item));
  return inner === undefined ? items : parsedOr(text, JSON.parse, items);
}

/** A text that does not suit its schema is sent as it is, and the gateway says what is wrong. */
export function valueOf(text: string, schema: JsonSchema | undefined): unknown {
  if (schema?.["x-source"]) return sourceOf(text);
  if (schema?.type === "string") return text;
  if (schema?.type === "array") return listOf(text, schema.items ?? {});
  if (DECIMAL.test(text)) return Number.isFinite(Number(text)) ? Number(text) : text;
  return parsedOr(text, schema?.type === "object" ? parseYaml : JSON.parse, text);
}

const needsNoQuotes = (item: unknown): boolean =>
  typeof item === "number" || (typeof item === "string" && /^[\w.*-]+$/.test(item));

export function textOf(value: unknown): string {
  if (typeof value === "string") return value;
  const isPlainList = Array.isArray(value) && value.length > 0 && value.every(needsNoQuotes);
  return isPlainList ? value.join(", ") : (JSON.stringify(value) ?? "");
}
