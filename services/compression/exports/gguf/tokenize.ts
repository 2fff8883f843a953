/** Tokenizes text by llama.cpp's rules, from nothing but what a GGUF file holds. */
import { range } from "../../numbers";
import { TOKEN_TYPES } from "./generated/tables";
import { ENDINGS, type PreTokenizer } from "./pre-tokenizers";
import { PHI_3_UNSTRIPPED, type Vocabulary } from "./vocabulary";

const MATCHED_WHOLE: readonly number[] = [
  TOKEN_TYPES.CONTROL,
  TOKEN_TYPES.USER_DEFINED,
  TOKEN_TYPES.UNKNOWN,
];
const SPACE_MARK = "▁";

/** Byte-level tokens write printable bytes as themselves, and the others as characters from 256 on. */
const UNPRINTABLE = range(256).filter(
  (byte) => byte <= 32 || (byte >= 127 && byte <= 160) || byte === 173,
);

function byteCharacter(byte: number): string {
  return String.fromCodePoint(UNPRINTABLE.includes(byte) ? 256 + UNPRINTABLE.indexOf(byte) : byte);
}

/** Merges the neighbours of least rank, the leftmost first, until no two have a rank. */
function merged(
  start: readonly string[],
  rankOf: (left: string, right: string) => number,
): string[] {
  const symbols = [...start];
  for (;;) {
    const ranks = symbols.slice(1).map((right, at) => rankOf(symbols[at], right));
    const least = Math.min(...ranks);
    if (least === Infinity) return symbols;
    const at = ranks.indexOf(least);
    symbols.splice(at, 2, symbols[at] + symbols[at + 1]);
  }
}

function wordsOf(text: string, { patterns }: PreTokenizer): string[] {
  // Node 20 has no (?i:) groups.
  const anyCase = ENDINGS.replace(/[a-z]/g, (letter) => `[${letter}${letter.toUpperCase()}]`);
  let words = [text];
  for (const pattern of patterns) {
    const cutter = new RegExp(`(${pattern.replaceAll(`(?i:${ENDINGS})`, `(?:${anyCase})`)})`, "u");
    words = words.flatMap((word) => word.split(cutter)).filter(Boolean);
  }
  return words;
}

export class GgufTokenizer {
  private readonly ids: Map<string, number>;
  private readonly mergeRanks: Map<string, number>;
  /** The tokens that are found before any merging, the longest first. */
  private readonly wholeTokens: string[];

  constructor(private readonly vocabulary: Vocabulary) {
    const { tokens, types, merges } = vocabulary;
    this.ids = new Map(tokens.map((token, id) => [token, id]));
    this.mergeRanks = new Map(merges.map((merge, rank) => [merge, rank]));
    this.wholeTokens = tokens
      .filter((token, id) => token !== "" && MATCHED_WHOLE.includes(types[id]))
      .sort((a, b) => b.length - a.length);
  }

  private ofBytes(text: string, preTokenizer: PreTokenizer): string[] {
    return wordsOf(text, preTokenizer).flatMap((word) => {
      const symbols = [...Buffer.from(word)].map(byteCharacter);
      if (preTokenizer.ignoresMerges && this.ids.has(symbols.join(""))) return [symbols.join("")];
      return merged(symbols, (left, right) => this.mergeRanks.get(`${left} ${right}`) ?? Infinity);
    });
  }

  private ofCharacters(text: string): string[] {
    const { scores, addsSpace } = this.vocabulary;
    const marked = `${addsSpace ? " " : ""}${text}`.replaceAll(" ", SPACE_MARK);
    const rankOf = (left: string, right: string): number => {
      const id = this.ids.get(left + right);
      return id === undefined ? Infinity : -scores[id];
    };
    const byteToken = (byte: number): string =>
      `<0x${byte.toString(16).toUpperCase().padStart(2, "0")}>`;
    return merged([...marked], rankOf).flatMap((symbol) =>
      this.ids.has(symbol) ? [symbol] : [...Buffer.from(symbol)].map(byteToken),
    );
  }

  private tokensOf(text: string): string[] {
    if (text === "") return [];
    const { preTokenizer, stripsAfterSpecialTokens } = this.vocabulary;
    const whole = this.wholeTokens.find((token) => text.includes(token));
    if (whole === undefined)
      return preTokenizer ? this.ofBytes(text, preTokenizer) : this.ofCharacters(text);
    const at = text.indexOf(whole);
    const after = text.slice(at + whole.length);
    const strips = stripsAfterSpecialTokens && !PHI_3_UNSTRIPPED.includes(whole);
    return [
      ...this.tokensOf(text.slice(0, at)),
      whole,
      ...this.tokensOf(strips ? after.trimStart() : after),
    ];
  }

  /** Adds no start or end token. */
  encode(text: string): number[] {
    return this.tokensOf(text).flatMap((token) => this.ids.get(token) ?? []);
  }
}
