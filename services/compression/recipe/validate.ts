/** Checks a value against a schema, and says in a sentence what is wrong with it. */
import type { TSchema } from "@sinclair/typebox";
import { ValuePointer } from "@sinclair/typebox/value";
import Ajv, { type ErrorObject } from "ajv";
import { closest, distance } from "fastest-levenshtein";
import { InputError } from "../errors";
import { parseSize } from "../parse-size";
import { WHOLE_NUMBER } from "../stage/options";

const ajv = new Ajv({ useDefaults: true, verbose: true, strict: false, strictNumbers: true });
ajv.addKeyword({
  keyword: "x-size",
  type: "string",
  modifying: true,
  validate(_schema: true, text: string, _parent, place) {
    const bytes = parseSize(text);
    if (place && bytes) place.parentData[place.parentDataProperty] = bytes;
    return bytes !== undefined;
  },
});
const MAX_QUOTED_CHARACTERS = 60;
const CHARACTERS_PER_SLIP = 3;

const TYPE_NAMES: Record<string, string> = {
  integer: "a whole number",
  number: "a number",
  string: "a string",
  boolean: "true or false",
  object: "an object",
  array: "a list",
};
const COMPARISONS: Record<string, string> = {
  ">=": "at least",
  "<=": "at most",
  ">": "more than",
  "<": "less than",
};

function quoted(value: unknown): string {
  const text = typeof value === "number" ? String(value) : (JSON.stringify(value) ?? "nothing");
  return text.length > MAX_QUOTED_CHARACTERS ? `${text.slice(0, MAX_QUOTED_CHARACTERS)}…` : text;
}

const squeezed = (name: string): string => name.toLowerCase().replace(/[-_ ]/g, "");

/** A name is near if it differs by a slip of the keys, or holds the other at one end. */
function nearestTo(given: string, known: readonly string[]): string | undefined {
  const typed = squeezed(given.slice(0, MAX_QUOTED_CHARACTERS));
  const names = known.map(squeezed);
  const nearest = closest(typed, names);
  const isSwapped = [...typed].sort().join() === [...nearest].sort().join();
  const slips = distance(typed, nearest) - (isSwapped ? 1 : 0);
  if (slips <= Math.min(typed.length, nearest.length) / CHARACTERS_PER_SLIP) {
    return known[names.indexOf(nearest)];
  }
  const holds = (long: string, short: string): boolean =>
    short.length >= CHARACTERS_PER_SLIP && (long.startsWith(short) || long.endsWith(short));
  return known.find((_name, at) => holds(names[at], typed) || holds(typed, names[at]));
}

function advice(given: unknown, known: readonly string[]): string {
  const all = `Known: ${known.join(", ")}.`;
  const nearest = typeof given === "string" && known.length > 0 && nearestTo(given, known);
  return nearest ? `Did you mean "${nearest}"? ${all}` : all;
}

function reasonFor({ keyword, params, data, parentSchema, message }: ErrorObject): string {
  const details = params as Record<string, string>;
  if (parentSchema?.["x-size"]) {
    return `Must be a size, such as 3 MB, 4 GiB or a whole number of bytes, not ${quoted(data)}.`;
  }
  switch (keyword) {
    case "additionalProperties": {
      const known = Object.keys(parentSchema?.properties as object);
      const unknown = details.additionalProperty;
      return `Unknown field ${quoted(unknown)}. ${advice(unknown, known)}`;
    }
    case "enum":
      return `Unknown value ${quoted(data)}. ${advice(data, params.allowedValues as string[])}`;
    case "required":
      return `The field "${details.missingProperty}" is missing.`;
    case "type": {
      const types = String(details.type)
        .split(",")
        .filter((type) => type !== "null");
      return `Must be ${types.map((type) => TYPE_NAMES[type]).join(" or ")}, not ${quoted(data)}.`;
    }
    case "pattern":
      if (details.pattern === WHOLE_NUMBER) return `${quoted(data)} must be a whole number.`;
      return details.pattern.includes("Cc")
        ? "Must be one line, with no control characters."
        : "Must hold no null character.";
    case "minItems":
    case "minLength":
      return "Must not be empty.";
    case "maxLength":
      return `Must have at most ${details.limit} characters.`;
    case "maxItems":
      return `Must have at most ${details.limit} entries.`;
    case "anyOf":
      return `${quoted(data)} is not allowed. ${String(parentSchema?.description)}`;
    case "minimum":
    case "maximum":
    case "exclusiveMinimum":
    case "exclusiveMaximum":
      return `Must be ${COMPARISONS[details.comparison]} ${details.limit}, not ${quoted(data)}.`;
    default:
      return `It ${message ?? "is not valid"}.`;
  }
}

/** Turns `/stages/1/bits` into `stages[1].bits`. */
function fieldAt(pointer: string): string | undefined {
  const field = pointer.replace(/\/(\d+)(?=\/|$)/g, "[$1]").replaceAll("/", ".");
  return field.replace(/^\./, "") || undefined;
}

/**
 * PyYAML reads `no` as false and `600_000` as a number. Such text is read that way only where the
 * schema refuses it, so a job named `no` keeps its name.
 */
function readAsPyYaml(root: unknown, { data, instancePath }: ErrorObject): boolean {
  if (typeof data !== "string") return false;
  if (/^(yes|no|on|off)$/i.test(data)) {
    ValuePointer.Set(root, instancePath, /^(yes|on)$/i.test(data));
    return true;
  }
  if (!/^[-+]?\d+(_\d+)+(\.\d*)?$/.test(data)) return false;
  ValuePointer.Set(root, instancePath, Number(data.replaceAll("_", "")));
  return true;
}

/** Fills the schema's defaults into `value`. */
export function validate(schema: TSchema, value: unknown): void {
  const check = ajv.compile(schema);
  const wantsNoText = (one: ErrorObject): boolean =>
    one.keyword === "x-size" ||
    (one.keyword === "type" && /boolean|integer|number/.test(String(one.params.type)));
  do if (check(value)) return;
  while (check.errors?.some((one) => wantsNoText(one) && readAsPyYaml(value, one)));

  const errors = check.errors ?? [];
  let error = errors.find(({ keyword }) => keyword === "anyOf") ?? errors[0];

  // A field that is missing has often been misspelt, and then that is the better thing to say.
  const { properties, additionalProperties } = error.parentSchema ?? {};
  if (error.keyword === "required" && additionalProperties === false) {
    const stray = Object.keys(error.data as object).find((key) => !(key in (properties as object)));
    if (stray) {
      error = { ...error, keyword: "additionalProperties", params: { additionalProperty: stray } };
    }
  }
  throw new InputError(reasonFor(error), fieldAt(error.instancePath));
}
