/** Clients send the fields of whichever server they were written for. */
import { distance } from "fastest-levenshtein";
import { NewCompletion } from "../../api/completion-schemas";
import { InputError } from "../../compression/errors";
import { isObject } from "../../compression/sources/folder";

const KNOWN = Object.keys(NewCompletion.properties);
/** These fields of other servers would change the text, so they cannot be ignored once they are set. */
const UNSUPPORTED = [
  "allowed_token_ids",
  "bad_words",
  "guided_choice",
  "guided_grammar",
  "guided_json",
  "guided_regex",
  "include_stop_str_in_output",
  "max_completion_tokens",
  "max_new_tokens",
  "min_tokens",
  "response_format",
  "stop_token_ids",
  "structured_outputs",
  "truncate_prompt_tokens",
  "use_beam_search",
];

function isNearKnown(name: string): boolean {
  const typed = name.slice(0, 64).toLowerCase();
  return KNOWN.some((known) => distance(typed, known) <= 1);
}

const isSet = (value: unknown): boolean => (Array.isArray(value) ? value.length > 0 : !!value);

/** Drops the unknown fields, but for misspellings of known ones, which validation then refuses. */
export function withoutExtraFields(body: unknown): unknown {
  if (!isObject(body)) return body;
  const fields = Object.entries(body).filter(([name, value]) => {
    if (!UNSUPPORTED.includes(name)) return isNearKnown(name);
    if (isSet(value)) throw new InputError("This is not supported. Leave it out.", name);
    return false;
  });
  return Object.fromEntries(fields);
}
