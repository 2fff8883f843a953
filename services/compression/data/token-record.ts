/** Reads a record that was tokenized already. */
import type { Span } from "../tensor/sample";
import type { Fields } from "./fields";

export interface TokenRecord {
  ids: number[];
  /** The tokens that count. */
  scored: Span[];
}

const ID_NAMES = ["input_ids", "token_ids"];
const MASK_NAMES = ["assistant_masks", "completion_mask", "loss_mask"];
/** transformers leaves a token with this label out of the loss. */
const IGNORED_LABEL = -100;
const MAX_ID = 2 ** 32 - 1;

function numbersIn(fields: Fields, names: readonly string[], count?: number): number[] | undefined {
  const given = fields.structure(names);
  if (given === undefined) return undefined;
  // A tokenizer that returns tensors wraps each sequence in a batch of one.
  const list: unknown = Array.isArray(given) && given.length === 1 ? given.flat() : given;
  const isWhole = (one: unknown): boolean => Number.isInteger(one) || typeof one === "boolean";
  const name = fields.nameAmong(names);
  if (!Array.isArray(list) || !list.every(isWhole))
    throw fields.fault(`"${name}" must be a list of whole numbers.`);
  if (count !== undefined && list.length !== count)
    throw fields.fault(`"${name}" has ${list.length} numbers, for ${count} tokens.`);
  return list.map(Number);
}

/** Padding is left out, and labels and masks say which tokens count. */
export function tokenRecord(fields: Fields): TokenRecord | undefined {
  const ids = numbersIn(fields, ID_NAMES);
  if (!ids) return undefined;
  if (ids.some((id) => id < 0 || id > MAX_ID))
    throw fields.fault(`"${fields.nameAmong(ID_NAMES)}" holds a number that is no token's id.`);
  const attended = numbersIn(fields, ["attention_mask"], ids.length);
  const mask = numbersIn(fields, MASK_NAMES, ids.length);
  // A single number is a class, which says nothing of the tokens.
  const given = fields.value(["labels"]);
  const hasLabels = Array.isArray(given) || (typeof given === "string" && given.startsWith("["));
  const labels = hasLabels ? numbersIn(fields, ["labels"], ids.length) : undefined;

  const record: TokenRecord = { ids: [], scored: [] };
  for (const [index, id] of ids.entries()) {
    if (attended?.[index] === 0) continue;
    const at = record.ids.push(id) - 1;
    if (mask?.[index] === 0 || labels?.[index] === IGNORED_LABEL) continue;
    const open = record.scored.at(-1);
    if (open?.[1] === at) open[1]++;
    else record.scored.push([at, at + 1]);
  }
  return record;
}
