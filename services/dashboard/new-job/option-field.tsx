import type { ReactNode } from "react";
import { rangeOf, type JsonSchema } from "../data/json-schema";
import { SelectField, TextField, type Choice } from "../parts/field";
import { textOf } from "./typed-values";
import { SourceField } from "./source-field";

interface Props {
  label: string;
  schema: JsonSchema;
  value: string;
  error?: string;
  onChange: (text: string) => void;
}

/** Says how to write a list, and what it may hold. */
function listHint({ items }: JsonSchema): string | undefined {
  if (!items) return undefined;
  const marked = (names: readonly unknown[]): string =>
    names.map((name) => `\`${textOf(name)}\``).join(", ");
  if (items.enum) return `Any of ${marked(items.enum)}, with commas between them.`;
  if (items.properties) {
    const fields = marked(Object.keys(items.properties));
    return `Write \`{ field: value }\` for each, with commas between them. The fields are ${fields}.`;
  }
  const range = rangeOf(items);
  return `Put commas between the values.${range && ` Each is ${range}.`}`;
}

/** The control that an option's schema calls for. */
export function OptionField({ schema, ...given }: Props): ReactNode {
  const hint = [schema.description, listHint(schema)].filter(Boolean).join(" ");
  const field = { ...given, hint };
  if (schema["x-source"]) return <SourceField {...field} kind={schema["x-source"]} />;

  const usual = schema.default === undefined ? "default" : `${textOf(schema.default)} (default)`;
  const values = schema.type === "boolean" ? [true, false] : schema.enum;
  if (values) {
    const choices = values.map((value): Choice => [textOf(value), textOf(value)]);
    return <SelectField {...field} choices={[["", usual], ...choices]} />;
  }
  const allowed = schema["x-size"] ? "such as 3 MB" : rangeOf(schema);
  const placeholder = schema.default === undefined ? allowed : usual;
  return <TextField {...field} placeholder={placeholder} />;
}
