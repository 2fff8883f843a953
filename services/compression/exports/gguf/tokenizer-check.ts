/** Checks that a GGUF file's vocabulary cuts text as the job's tokenizer did. */
import { isDeepStrictEqual } from "node:util";
import type { Checkpoint } from "../../checkpoint/checkpoint";
import { tokenizerOf } from "../../data/tokenizer";
import type { Session } from "../../tensor/session";
import { TOKEN_TYPES } from "./generated/tables";
import { GgufTokenizer } from "./tokenize";
import type { BpeTokenizer } from "./tokenizer";
import { vocabularyOf } from "./vocabulary";

/** Tokenizers differ in what they do with case, digits, white space and other scripts. */
export const CHECKED_TEXTS = [
  "The keeper's daughter didn't say WE'LL wait; she rowed out (twice!) to McAllister’s boat.",
  "In 1987 it cost $12,345.678, or 3.5% of 1000000.",
  "def half(x):\n\tif x>=2:\n        return x/2  # even\r\n\n\nprint(half(10))   ",
  "Größe, café, señor, Ελλάδα, Привет, 你好世界, こんにちは, 한국어 🙂",
];

/** Gives a warning that shows the first text that is cut differently, if there is one. */
export async function tokenizingWarnings(
  session: Session,
  { path, layout }: Checkpoint,
  tokenizer: BpeTokenizer,
): Promise<string[]> {
  const vocabulary = vocabularyOf(tokenizer, layout.vocabulary);
  const end = tokenizer.endTokens.findLast((id) => vocabulary.types[id] === TOKEN_TYPES.CONTROL);
  // Only a chat has special tokens in the middle of its text.
  const isChat = end !== undefined && Object.keys(tokenizer.chatTemplates).length > 0;
  const texts = [
    ...CHECKED_TEXTS,
    ...(isChat ? [`Is it so?${vocabulary.tokens[end]}\nIt is.`] : []),
  ];
  const { tokens: expected } = await tokenizerOf(session, path)(texts, false);
  const inFile = new GgufTokenizer(vocabulary);
  const differing = texts.find((text, at) => !isDeepStrictEqual(inFile.encode(text), expected[at]));
  if (differing === undefined) return [];
  return [
    `With the GGUF file, llama.cpp cuts this text into other tokens than the job did: ${JSON.stringify(differing)}`,
  ];
}
