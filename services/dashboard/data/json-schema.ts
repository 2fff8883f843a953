import type { SourceKind } from "../../compression/sources/source";

/** The part of JSON Schema that the API's documents use. */
export interface JsonSchema {
  type?: string | string[];
  description?: string;
  default?: unknown;
  const?: unknown;
  enum?: unknown[];
  minimum?: number;
  maximum?: number;
  exclusiveMinimum?: number;
  exclusiveMaximum?: number;
  properties?: Record<string, JsonSchema>;
  required?: string[];
  items?: JsonSchema;
  anyOf?: JsonSchema[];
  then?: JsonSchema;
  else?: JsonSchema;
  "x-source"?: SourceKind;
  "x-size"?: true;
}

/** A method's options, by name. */
export function optionsOf(method: { options: object } | undefined): Record<string, JsonSchema> {
  const properties = Object.entries((method?.options as JsonSchema | undefined)?.properties ?? {});
  return Object.fromEntries(properties.filter(([name]) => name !== "method"));
}

/** A number's limits in words, or an empty text if any number will do. */
export function rangeOf(schema: JsonSchema): string {
  const { minimum, maximum, exclusiveMinimum, exclusiveMaximum } = schema;
  if (minimum !== undefined && maximum !== undefined) return `${minimum} to ${maximum}`;
  const limits = {
    "at least": minimum,
    above: exclusiveMinimum,
    "at most": maximum,
    below: exclusiveMaximum,
  };
  return Object.entries(limits)
    .filter(([, limit]) => limit !== undefined)
    .map(([words, limit]) => `${words} ${limit}`)
    .join(", ");
}
