import { Type } from "@sinclair/typebox";
import { Identity, MethodInfo, pageOf, WorkerInfo } from "../../api/schemas";
import { METHODS } from "../../compression/recipe/methods";
import { stageSchema } from "../../compression/recipe/schema";
import { PUBLIC, type Routes } from "../context";
import { HttpError } from "../problems";
import { whyNotReady } from "../readiness";

const Healthy = Type.Object({ status: Type.Literal("ok") });
const OK = { status: "ok" } as const;

export const systemRoutes: Routes = (app, { platform, metrics }) => {
  app.get(
    "/healthz",
    {
      config: PUBLIC,
      schema: {
        operationId: "checkHealth",
        summary: "Whether the gateway is up.",
        response: { 200: Healthy },
      },
    },
    () => OK,
  );

  app.get(
    "/readyz",
    {
      config: PUBLIC,
      schema: {
        operationId: "checkReadiness",
        summary: "Whether a job would run.",
        response: { 200: Healthy },
      },
    },
    async () => {
      const reason = await whyNotReady(platform);
      if (reason) throw new HttpError(503, reason);
      return OK;
    },
  );

  app.get("/metrics", { schema: { hide: true } }, async (_request, reply) =>
    reply.type(metrics.registry.contentType).send(await metrics.text(platform)),
  );

  app.get("/openapi.json", { schema: { hide: true } }, () => app.swagger());

  app.get(
    "/v1/identity",
    {
      schema: {
        operationId: "getIdentity",
        summary: "The key's project and role.",
        response: { 200: Identity },
      },
    },
    ({ caller: { project, role } }) => ({ project, role }),
  );

  app.get(
    "/v1/methods",
    {
      schema: {
        operationId: "listMethods",
        summary: "The methods and their options.",
        response: { 200: pageOf(MethodInfo) },
      },
    },
    () => {
      const items = METHODS.map((method) => {
        const { name, summary, mainOptions = Object.keys(method.options.properties) } = method;
        return { name, summary, options: stageSchema(method), mainOptions: [...mainOptions] };
      });
      return { items, next: null };
    },
  );

  app.get(
    "/v1/workers",
    {
      schema: {
        operationId: "listWorkers",
        summary: "The live workers.",
        response: { 200: pageOf(WorkerInfo) },
      },
    },
    async ({ project }) => {
      const workers = await platform.workers.list();
      const own = await project.jobs.among(workers.flatMap(({ job }) => job ?? []));
      const items = workers.map(({ job, ...worker }) => {
        return { ...worker, job: job && own.includes(job) ? job : null, isBusy: job !== null };
      });
      return { items, next: null };
    },
  );
};
