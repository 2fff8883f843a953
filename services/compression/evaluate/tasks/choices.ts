/** Finds a multiple-choice record's choices. */
import type { Fields } from "../../data/fields";
import { range } from "../../numbers";
import { isObject } from "../../sources/folder";

export interface Choices {
  texts: string[];
  /** What the record itself calls each choice, as ARC's do. */
  keys?: string[];
  /** The first choice's field, where each has its own. */
  firstField?: string;
  /** Whether the record holds its choices as numbers, and not as text. */
  areNumbers: boolean;
}

const MAX_CHOICES = 26;
export const LETTERS = range(MAX_CHOICES).map((at) => String.fromCharCode(65 + at));

const LIST_NAMES = ["choices", "options", "endings"];
const NUMBERED_NAMES = ["sol", "choice", "option", "ending"];

/** The fields of the first run of names, such as sol1 and sol2 or A to D, that the record has. */
function spreadNames(fields: Fields): string[] {
  const numbered = NUMBERED_NAMES.map((stem) => range(MAX_CHOICES + 1).map((at) => stem + at));
  const runs = [...numbered, LETTERS].map((names) => names.filter((name) => fields.has(name)));
  return runs.find(({ length }) => length > 1) ?? [];
}

/** A table leaves its last columns blank for a question with fewer choices. */
function spreadValues(fields: Fields, names: readonly string[]): unknown[] {
  const values = names.map((name) => fields.value([name]));
  const isBlank = (at: number): boolean => fields.has(names[at]) && (values[at] ?? "") === "";
  return values.slice(0, values.findLastIndex((_value, at) => !isBlank(at)) + 1);
}

export function choicesOf(fields: Fields, named: string | string[] | undefined): Choices {
  const listNames = typeof named === "string" ? [named] : LIST_NAMES;
  const given = Array.isArray(named) ? undefined : fields.structure(listNames);
  const spread = Array.isArray(named) ? named : named || given ? [] : spreadNames(fields);
  // ARC's choices are an object of two lists.
  const list = isObject(given) ? given.text : (given ?? spreadValues(fields, spread));
  const isText = (one: unknown): boolean => ["string", "number", "bigint"].includes(typeof one);
  if (!Array.isArray(list) || list.length < 2 || list.length > MAX_CHOICES || !list.every(isText)) {
    throw fields.lacking(`2 to ${MAX_CHOICES} "choices". Name other fields as \`fields.choices\`.`);
  }
  return {
    texts: list.map((one) => String(one).trim()),
    keys: isObject(given) && Array.isArray(given.label) ? given.label.map(String) : undefined,
    firstField: spread.at(0),
    areNumbers: list.some((one) => typeof one !== "string"),
  };
}
