import type { ReactNode } from "react";
import { rangeOf, type JsonSchema } from "../data/json-schema";
import { SelectField, TextField, type Choice } from "../parts/field";
import { textOf } from "./draft";
import { SourceField } from "./source-field";

interface Props {
  label: string;
  schema: JsonSchema;
  value: string;
  error?: string;
  onChange: (text: string) => void;
}

/** The control that an option's schema calls for. */
export function OptionField({ schema, ...given }: Props): ReactNode {
  const field = { ...given, hint: schema.description };
  if (schema["x-source"]) return <SourceField {...field} kind={schema["x-source"]} />;

  const usual = schema.default === undefined ? "default" : `${textOf(schema.default)} (default)`;
  const values = schema.type === "boolean" ? [true, false] : schema.enum;
  if (values) {
    const choices = values.map((value): Choice => [textOf(value), textOf(value)]);
    return <SelectField {...field} choices={[["", usual], ...choices]} />;
  }
  const placeholder = schema.default === undefined ? rangeOf(schema) : usual;
  return <TextField {...field} placeholder={placeholder} />;
}
