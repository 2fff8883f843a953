import Fastify, { LogController, type FastifyBaseLogger, type FastifyInstance } from "fastify";
import { openHome } from "../platform/home";
import type { Platform } from "../platform/platform";
import { Access } from "./access";
import type { Services } from "./context";
import { addGuards } from "./guards";
import { GatewayMetrics } from "./metrics";
import { describeApi } from "./openapi/document";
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
