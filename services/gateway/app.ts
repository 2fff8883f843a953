import swagger from "@fastify/swagger";
import Fastify, { LogController, type FastifyBaseLogger, type FastifyInstance } from "fastify";
import { readFileSync } from "node:fs";
import { Problem } from "../api/schemas";
import { openHome } from "../platform/home";
import type { Platform } from "../platform/platform";
import { Access } from "./access";
import type { Services } from "./context";
import { addGuards, roleNeeded } from "./guards";
import { GatewayMetrics } from "./metrics";
import { Planner } from "./planning/planner";
import { HttpError, sendProblem } from "./problems";
import { artifactRoutes } from "./routes/artifacts";
import { blobRoutes } from "./routes/blobs";
import { completionRoutes } from "./routes/completions";
import { dashboardRoutes } from "./routes/dashboard";
import { downloadRoutes } from "./routes/downloads";
import { eventRoutes } from "./routes/events";
import { hubRoutes } from "./routes/hub";
import { hubTokenRoutes } from "./routes/hub-tokens";
import { jobRoutes } from "./routes/jobs";
import { keyRoutes } from "./routes/keys";
import { stackRoutes } from "./routes/stacks";
import { systemRoutes } from "./routes/system";
import { uploadRoutes } from "./routes/uploads";
import { Uploads } from "./uploads";

const ROUTES = [
  jobRoutes,
  eventRoutes,
  artifactRoutes,
  stackRoutes,
  completionRoutes,
  uploadRoutes,
  blobRoutes,
  downloadRoutes,
  hubRoutes,
  keyRoutes,
  hubTokenRoutes,
  systemRoutes,
  dashboardRoutes,
];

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
      const body = route.config?.rawBody;
      const role = roleNeeded(String(route.method), route.config);
      const guard = route.config?.isPublic ? { security: [] } : { "x-role": role };
      return { url, schema: { ...schema, ...(body && { body }), response, ...guard } };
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
    // A model's name can be a hub source with its commit.
    routerOptions: { maxParamLength: 512 },
    frameworkErrors: sendProblem,
    ajv: { customOptions: { removeAdditional: false } },
  });
  const metrics = new GatewayMetrics();
  const access = new Access(token, platform.keys);
  const planner = new Planner({ home: openHome(), scratch: platform.scratch }, (err) =>
    log.error({ err }, "A planning thread failed"),
  );
  app.addHook("onClose", () => planner.close());
  const services: Services = { platform, access, metrics, planner, uploads: new Uploads(platform) };

  app.setErrorHandler(sendProblem);
  app.setNotFoundHandler((request) => {
    throw new HttpError(
      404,
      `There is no route ${request.method} ${request.url}. See /openapi.json.`,
    );
  });
  await addGuards(app, services);
  app.addHook("onResponse", ({ method, routeOptions }, reply, done) => {
    const labels = { method, route: routeOptions.url ?? "unknown", status: reply.statusCode };
    metrics.requests.observe(labels, reply.elapsedTime / 1000);
    done();
  });

  await describeApi(app);
  for (const routes of ROUTES) {
    // Each group has a scope of its own, since some replace the parsers of bodies.
    await app.register((scope, _options, done) => {
      routes(scope.withTypeProvider(), services);
      done();
    });
  }
  return app;
}
