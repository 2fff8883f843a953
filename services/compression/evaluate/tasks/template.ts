/** A task's template, in which `{name}` or `{{name}}` stands for a field of the record. */
import { InputError } from "../../errors";

const PLACEHOLDER = /\{\{\s*([A-Za-z_]\w*)\s*\}\}|\{([A-Za-z_]\w*)\}/g;
/** Jinja's and Python's expressions, which would be asked as they stand. */
const EXPRESSION = /\{\{|\{%|\{\}|\{\s*[A-Za-z_]\w*\s*[.[!|}]/;
/** YAML reads `\n` as a line break only in double quotes. */
const UNREAD_ESCAPE = /\\n(?![a-z])/;

export function fillTemplate(template: string, valueOf: (name: string) => string): string {
  return template.replace(PLACEHOLDER, (_whole, doubled?: string, single?: string) =>
    valueOf(doubled ?? (single as string)),
  );
}

export function checkTemplate(template: string): void {
  const rest = template.replace(PLACEHOLDER, " ");
  if (EXPRESSION.test(rest)) {
    throw new InputError(
      "Braces may hold only a field's name, as in {question}. Put anything computed in a field.",
      "template",
    );
  }
  if (rest === template) {
    throw new InputError("Must have {question} in it, or another field's name.", "template");
  }
  if (UNREAD_ESCAPE.test(rest) && !rest.includes("\n")) {
    throw new InputError(
      "It holds a backslash and an n, and no line break. In YAML, put it in double quotes.",
      "template",
    );
  }
}
