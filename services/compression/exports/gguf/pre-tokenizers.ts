/** llama.cpp's pre-tokenizers, which a GGUF file can only name. */
import { InputError } from "../../errors";
import { isObject } from "../../sources/folder";
import { type Definition, stepsOf } from "./tokenizer";

export interface PreTokenizer {
  name: string;
  /** The patterns that cut a text in turn, as tokenizer.json writes them. */
  patterns: readonly string[];
  /** True if llama.cpp takes a word that is a token as it is, without merging its bytes. */
  ignoresMerges?: boolean;
}

export const ENDINGS = "'s|'t|'re|'ve|'m|'ll|'d";
const DIGIT = String.raw`\p{N}`;
const THREE_DIGITS = String.raw`\p{N}{1,3}`;
const OPENING = String.raw`[^\r\n\p{L}\p{N}]?`;
const UPPER = String.raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`;
const LOWER = String.raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`;
const SPACES = String.raw`\s*[\r\n]+|\s+(?!\S)|\s+`;
const GPT_2 = String.raw`${ENDINGS}| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+`;

function words(digits: string): string[] {
  return [
    String.raw`(?i:${ENDINGS})|${OPENING}\p{L}+|${digits}| ?[^\s\p{L}\p{N}]+[\r\n]*|${SPACES}`,
  ];
}

/** These also cut where the case changes. */
function casedWords(digits: string, ending = ""): string[] {
  const letters = `${OPENING}${UPPER}*${LOWER}+${ending}|${OPENING}${UPPER}+${LOWER}*${ending}`;
  return [String.raw`${letters}|${digits}| ?[^\s\p{L}\p{N}]+[\r\n/]*|${SPACES}`];
}

const PRE_TOKENIZERS: readonly PreTokenizer[] = [
  { name: "gpt-2", patterns: [GPT_2] },
  { name: "smollm", patterns: [DIGIT, GPT_2] },
  { name: "llama-bpe", patterns: words(THREE_DIGITS), ignoresMerges: true },
  { name: "dbrx", patterns: words(THREE_DIGITS) },
  { name: "qwen2", patterns: words(DIGIT) },
  { name: "tekken", patterns: casedWords(DIGIT), ignoresMerges: true },
  { name: "gpt-4o", patterns: casedWords(THREE_DIGITS, `(?i:${ENDINGS})?`) },
];

/** Gives the pattern whose matches a step sets apart, or undefined for a step that does more. */
function patternOf(step: Record<string, unknown>): unknown {
  if (step.type === "ByteLevel") return GPT_2;
  if (step.type === "Digits") return step.individual_digits ? DIGIT : undefined;
  const keepsMatches = step.behavior === "Isolated" || (step.behavior === "Removed" && step.invert);
  return keepsMatches && isObject(step.pattern) ? step.pattern.Regex : undefined;
}

/** For a tokenizer that works on bytes. */
export function preTokenizerOf({ pre_tokenizer: stage, model }: Definition): PreTokenizer {
  const steps = stepsOf(stage);
  const own = JSON.stringify(steps.filter((step) => step.use_regex !== false).map(patternOf));
  const alike = PRE_TOKENIZERS.filter(({ patterns }) => JSON.stringify(patterns) === own);
  if (alike.length === 0 || steps.some((step) => step.add_prefix_space)) {
    throw new InputError(
      "This model's pre-tokenizer is none of those that the GGUF export can name " +
        `(${PRE_TOKENIZERS.map(({ name }) => name).join(", ")}), so llama.cpp would cut text differently. Export transformers instead.`,
    );
  }
  return alike.find(({ ignoresMerges }) => !ignoresMerges === !model.ignore_merges) ?? alike[0];
}
