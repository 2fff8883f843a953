import swagger from "@fastify/swagger";
import type { FastifyInstance } from "fastify";
import { readFileSync } from "node:fs";
import { Problem } from "../../api/schemas";
import { roleNeeded } from "../guards";
import { splitComponents, withNames } from "./components";

const PROBLEM = {
  description: "A problem.",
  content: { "application/problem+json": { schema: Problem } },
};

type Paths = Record<string, Record<string, { operationId?: string }>>;

/** OpenAPI has no wildcards, and needs an id of its own for the HEAD beside a GET. */
function inOpenApiTerms(given: unknown): Paths {
  const text = JSON.stringify(given).replaceAll("{*}", "{path}");
  const paths = JSON.parse(text.replaceAll('"name":"*"', '"name":"path"')) as Paths;
  for (const { head } of Object.values(paths)) {
    if (head) head.operationId += "Head";
  }
  return paths;
}

/** Describes every route that is added after it, for `/openapi.json`. */
export async function describeApi(app: FastifyInstance): Promise<void> {
  const manifest = readFileSync(require.resolve("espalier/package.json"), "utf8");
  const { version, description } = JSON.parse(manifest) as { version: string; description: string };
  await app.register(swagger, {
    openapi: {
      openapi: "3.1.0",
      info: { title: "Espalier", version, description },
      components: { securitySchemes: { key: { type: "http", scheme: "bearer" } } },
      security: [{ key: [] }],
    },
    transform: ({ schema, url, route }) => {
      const response = withNames({ ...(schema.response as object), default: PROBLEM });
      const body = withNames(route.config?.rawBody ?? schema.body);
      const role = roleNeeded(String(route.method), route.config);
      const guard = route.config?.isPublic ? { security: [] } : { "x-role": role };
      return { url, schema: { ...schema, body, response, ...guard } };
    },
    transformObject: (given) => {
      const document = "openapiObject" in given ? given.openapiObject : {};
      const { paths, schemas } = splitComponents(inOpenApiTerms(document.paths));
      return { ...document, paths, components: { ...document.components, schemas } } as object;
    },
  });
}
