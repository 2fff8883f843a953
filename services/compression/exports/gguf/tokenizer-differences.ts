/** Finds what a tokenizer does that a GGUF file has no place for. */
import { type BpeTokenizer, type Definition, stepsOf, surroundingTokens } from "./tokenizer";
import { endTokenSlots, stripsLikePhi3 } from "./vocabulary";

const LISTED_TOKENS = 3;

/** SentencePiece's own steps are built into llama.cpp, and nearly all text is in NFC already. */
function unknownNormalizer({ normalizer, model }: Definition): string | undefined {
  const known = ["NFC", ...(model.byte_fallback ? ["Prepend", "Replace"] : [])];
  const step = stepsOf(normalizer).find(({ type }) => !known.includes(String(type)));
  return step && `A GGUF file has no place for the tokenizer's ${String(step.type)} normalizer.`;
}

function strippingTokens(tokenizer: BpeTokenizer): string | undefined {
  const { added_tokens: added = [] } = tokenizer.definition;
  const flagged = added.filter((token) => token.lstrip || token.rstrip || token.single_word);
  if (flagged.length === 0 || stripsLikePhi3(tokenizer)) return undefined;
  const names = flagged.slice(0, LISTED_TOKENS).map(({ content }) => content);
  return (
    `A GGUF file has no place for the lstrip, rstrip or single_word flag of ${names.join(", ")}, ` +
    "which decides what becomes of the white space beside a token."
  );
}

function spaceAfterSpecialTokens({ definition, chatTemplates }: BpeTokenizer): string | undefined {
  const isOnlyFirst = stepsOf(definition.pre_tokenizer).some(
    ({ prepend_scheme: when }) => when === "first",
  );
  // Only a chat has special tokens in the middle of its text.
  if (!isOnlyFirst || Object.keys(chatTemplates).length === 0) return undefined;
  return "With a GGUF file, a space follows each special token, and this tokenizer adds none there.";
}

function otherSurroundings(tokenizer: BpeTokenizer): string | undefined {
  const { opening, closing } = surroundingTokens(tokenizer.definition);
  const end = endTokenSlots(tokenizer).eos;
  if (opening.length <= 1 && closing.length <= 1 && closing.every((id) => id === end))
    return undefined;
  return "A GGUF file puts at most a start token and the end token around a text, and this tokenizer puts others.";
}

export function tokenizerDifferences(tokenizer: BpeTokenizer): string[] {
  const { definition } = tokenizer;
  const causes = [
    unknownNormalizer(definition),
    strippingTokens(tokenizer),
    spaceAfterSpecialTokens(tokenizer),
    otherSurroundings(tokenizer),
  ];
  return causes
    .filter((cause) => cause !== undefined)
    .map((cause) => `${cause} llama.cpp may then tokenize some text differently.`);
}
