import swagger from "@fastify/swagger";
import Fastify, { LogController, type FastifyBaseLogger, type FastifyInstance } from "fastify";
import { readFileSync } from "node:fs";
import { Problem } from "../api/schemas";
import type { Platform } from "../platform/platform";
import { Access } from "./access";
import { HttpError, sendProblem } from "./problems";
import { artifactRoutes } from "./routes/artifacts";
import { blobRoutes } from "./routes/blobs";
import { eventRoutes } from "./routes/events";
import { jobRoutes } from "./routes/jobs";
import { systemRoutes } from "./routes/system";

async function describeApi(app: FastifyInstance): Promise<void> {
  const manifest = readFileSync(require.resolve("espalier/package.json"), "utf8");
  const { version, description } = JSON.parse(manifest) as { version: string; description: string };
  const problem = {
    description: "A problem.",
    content: { "application/problem+json": { schema: Problem } },
  };
  await app.register(swagger, {
    openapi: {
      openapi: "3.1.0",
      info: { title: "Espalier", version, description },
      components: { securitySchemes: { key: { type: "http", scheme: "bearer" } } },
      security: [{ key: [] }],
    },
    transform: ({ schema, url, route }) => {
      const response = { ...(schema.response as object), default: problem };
      return {
        url,
        schema: { ...schema, response, ...(route.config?.isPublic && { security: [] }) },
      };
    },
  });
}

export async function buildApp(platform: Platform, token: string): Promise<FastifyInstance> {
  const log: FastifyBaseLogger = platform.log;
  const app = Fastify({
    loggerInstance: log,
    // A download link's URL is as good as a key, and stays out of the log.
    logController: new LogController({ disableRequestLogging: true }),
    forceCloseConnections: true,
    frameworkErrors: sendProblem,
    ajv: { customOptions: { removeAdditional: false } },
  });
  const access = new Access(token);

  app.setErrorHandler(sendProblem);
  app.setNotFoundHandler((request) => {
    throw new HttpError(
      404,
      `There is no route ${request.method} ${request.url}. See /openapi.json.`,
    );
  });
  app.addHook("onRequest", async (request, reply) => {
    if (request.routeOptions.config.isPublic || access.acceptsKey(request.headers.authorization))
      return;
    reply.header("www-authenticate", "Bearer");
    throw new HttpError(
      401,
      "Send the gateway's key (ESPALIER_TOKEN) as `Authorization: Bearer KEY`.",
    );
  });

  await describeApi(app);
  for (const routes of [systemRoutes, jobRoutes, eventRoutes, artifactRoutes, blobRoutes]) {
    await app.register(routes, { platform, access });
  }
  return app;
}
