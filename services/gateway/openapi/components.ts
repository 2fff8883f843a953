/** Turns the schemas that validate requests into the named ones that generators of clients need. */
import * as completions from "../../api/completion-schemas";
import * as api from "../../api/schemas";
import * as stacks from "../../api/stack-schemas";
import { METHODS } from "../../compression/recipe/methods";
import { RecipeSchema, stageSchema } from "../../compression/recipe/schema";
import { isObject } from "../../compression/sources/folder";
import { TYPE_SCHEMAS } from "./generated/type-schemas";

type Schema = Record<string, unknown>;

/** A schema with this keyword is replaced by a reference to the component of that name. */
const NAME = "x-name";

/** Copies a JSON value, passing each object through `change`, the outer ones first. */
function mapObjects(value: unknown, change: (object: Schema) => Schema): unknown {
  if (Array.isArray(value)) return value.map((item) => mapObjects(item, change));
  if (!isObject(value)) return value;
  const fields = Object.entries(change(value)).map(([key, item]) => [
    key,
    mapObjects(item, change),
  ]);
  return Object.fromEntries(fields);
}

/** A message is named as its module exports it, and is known by its content wherever it is used. */
const NAMES = new Map(
  Object.entries<unknown>({ ...api, ...completions, ...stacks })
    .filter(([, schema]) => isObject(schema) && (schema.properties ?? schema.enum))
    .map(([name, schema]) => [JSON.stringify(schema), name]),
).set(JSON.stringify(RecipeSchema), "Recipe");

function nameOf(schema: Schema): string | undefined {
  const { items, next } = (schema.properties ?? {}) as { items?: Schema; next?: Schema };
  const item = next && NAMES.get(JSON.stringify(items?.items));
  return item ? `${item}Page` : NAMES.get(JSON.stringify(schema));
}

/** Marks the messages in a route's body or responses. */
export function withNames(schemas: unknown): unknown {
  return mapObjects(schemas, (schema) => {
    const name = nameOf(schema);
    return name ? { ...schema, [NAME]: name } : schema;
  });
}

const pascalCase = (name: string): string =>
  name.replace(/(?:^|-)(\w)/g, (_, letter: string) => letter.toUpperCase());

/** The gateway checks a stage in two steps, for a better message. The document has the whole rule. */
function recipeComponent(): Schema {
  const { stages } = RecipeSchema.properties;
  const oneOf = METHODS.map((method) => {
    return { ...stageSchema(method), [NAME]: `${pascalCase(method.name)}Stage` };
  });
  const items = { description: stages.items.description, oneOf };
  return {
    ...RecipeSchema,
    properties: { ...RecipeSchema.properties, stages: { ...stages, items } },
  };
}

/** Validation fills a default in before it asks for the field, so a caller may leave it out. */
function withOptionalDefaults(schema: Schema): Schema {
  const { required, properties } = schema;
  const hasDefault = (field: unknown): boolean => isObject(field) && field.default !== undefined;
  if (schema.in && hasDefault(schema.schema)) return { ...schema, required: false };
  if (!Array.isArray(required) || !isObject(properties)) return schema;
  return { ...schema, required: required.filter((name: string) => !hasDefault(properties[name])) };
}

const CONTROL_CHARACTERS = String.raw`\x00-\x1f\x7f-\x9f`;

/** Python's regular expressions have no Unicode properties. */
function withPortablePattern(schema: Schema): Schema {
  if (typeof schema.pattern !== "string") return schema;
  const pattern = schema.pattern
    .replaceAll("\\P{Cc}", `[^${CONTROL_CHARACTERS}]`)
    .replaceAll("\\p{Cc}", CONTROL_CHARACTERS)
    .replaceAll("\\p{Cs}", "");
  return { ...schema, pattern };
}

/** Moves every marked schema of a document's paths into `schemas`. */
export function splitComponents(paths: unknown): { paths: unknown; schemas: Schema } {
  const fuller: Schema = { ...TYPE_SCHEMAS, Recipe: recipeComponent() };
  const schemas: Schema = {};
  function refer({ [NAME]: name, ...schema }: Schema): Schema {
    if (typeof name !== "string") return withPortablePattern(withOptionalDefaults(schema));
    schemas[name] ??= mapObjects(fuller[name] ?? schema, refer);
    const description = name in fuller ? schema.description : undefined;
    return {
      $ref: `#/components/schemas/${name}`,
      ...(description !== undefined && { description }),
    };
  }
  return { paths: mapObjects(paths, refer), schemas };
}
