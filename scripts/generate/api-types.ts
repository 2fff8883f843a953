/** Gives JSON Schemas of the API's messages that exist only as TypeScript types. */
import { buildGenerator, getProgramFromFiles } from "typescript-json-schema";

const FILES = ["report", "plan-summary"].map((name) => `services/compression/recipe/${name}.ts`);
const TYPES = ["Report", "PlanSummary"];

/** The library writes a tuple as a list of `items`, which OpenAPI 3.1 does not allow. */
function withoutTuples(key: string, value: unknown): unknown {
  if (key !== "items" || !Array.isArray(value)) return value;
  const kinds = [...new Map(value.map((one: unknown) => [JSON.stringify(one), one])).values()];
  return kinds.length === 1 ? kinds[0] : { anyOf: kinds };
}

export function apiTypeSchemas(): string {
  const options = { strict: true, target: "es2022", moduleResolution: "node", skipLibCheck: true };
  const program = getProgramFromFiles(FILES, options);
  // `npm run lint` checks the types, with the project's own compiler.
  const settings = { required: true, ignoreErrors: true, ref: false };
  const generator = buildGenerator(program, settings, FILES);
  if (!generator) throw new Error("The types could not be read.");
  const schemas = TYPES.map((name) => {
    const schema = generator.getSchemaForSymbol(name);
    delete schema.$schema;
    // The recipe has a schema of its own, with its limits.
    if (schema.properties?.recipe) schema.properties.recipe = { "x-name": "Recipe" } as object;
    return [name, schema];
  });
  const text = JSON.stringify(Object.fromEntries(schemas), withoutTuples, 2);
  return `// Written by \`npm run generate\`.\nexport const TYPE_SCHEMAS: Record<string, object> = ${text};\n`;
}
