import type { ReactNode } from "react";
import { rangeOf, type JsonSchema } from "../data/json-schema";
import { Prose } from "../parts/prose";

function alternativesOf(schema: JsonSchema): JsonSchema[] {
  return schema.anyOf ?? [schema.then ?? [], schema.else ?? []].flat();
}

function typeOf(schema: JsonSchema): string {
  const values = schema.enum ?? (schema.const === undefined ? undefined : [schema.const]);
  if (values) return values.map((value) => JSON.stringify(value)).join(" | ");
  if (schema.items) return `array of ${typeOf(schema.items)}`;
  const alternatives = alternativesOf(schema).map(typeOf);
  return (alternatives.length > 0 ? alternatives : [schema.type ?? "any"].flat()).join(" | ");
}

/** The object whose fields to list: the schema itself, its items, or one of its alternatives. */
function objectIn(schema: JsonSchema): JsonSchema | undefined {
  if (schema.properties) return schema;
  return [schema.items ?? [], alternativesOf(schema)].flat().map(objectIn).find(Boolean);
}

function Property(props: { name: string; schema: JsonSchema; isRequired: boolean }): ReactNode {
  const { name, schema, isRequired } = props;
  const hasDefault = schema.default !== undefined;
  const facts = [
    typeOf(schema),
    rangeOf(schema),
    hasDefault && `default ${JSON.stringify(schema.default)}`,
    !isRequired && !hasDefault && "optional",
  ];
  const description = schema.description ?? schema.anyOf?.[0].description;
  return (
    <li>
      <code>{name}</code> <span className="quiet">{facts.filter(Boolean).join(" · ")}</span>
      {description && (
        <p>
          <Prose text={description} />
        </p>
      )}
      <SchemaView schema={schema} />
    </li>
  );
}

export function SchemaView({ schema }: { schema: JsonSchema }): ReactNode {
  const { properties, required = [] } = objectIn(schema) ?? {};
  if (!properties) return null;
  return (
    <ul className="tree">
      {Object.entries(properties).map(([name, property]) => (
        <Property key={name} name={name} schema={property} isRequired={required.includes(name)} />
      ))}
    </ul>
  );
}
