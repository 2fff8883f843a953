import { Type } from "@sinclair/typebox";
import { MethodInfo, pageOf, WorkerInfo } from "../../api/schemas";
import { METHODS } from "../../compression/methods";
import { stageSchema } from "../../compression/recipe/schema";
import type { Platform } from "../../platform/platform";
import { PUBLIC, type Routes } from "../context";
import { HttpError } from "../problems";

const Healthy = Type.Object({ status: Type.Literal("ok") });
const OK = { status: "ok" } as const;

async function whyNotReady(platform: Platform): Promise<string | undefined> {
  try {
    await platform.database.$queryRaw`SELECT 1`;
  } catch {
    return "Postgres is unreachable.";
  }
  if (!platform.isQueueReachable()) return "Redis is unreachable.";
  return (await platform.workers.list()).length === 0 ? "No worker is running." : undefined;
}

export const systemRoutes: Routes = (app, { platform }, done) => {
  app.get(
    "/healthz",
    {
      config: PUBLIC,
      schema: { summary: "Whether the gateway is up.", response: { 200: Healthy } },
    },
    () => OK,
  );

  app.get(
    "/readyz",
    { config: PUBLIC, schema: { summary: "Whether a job would run.", response: { 200: Healthy } } },
    async () => {
      const reason = await whyNotReady(platform);
      if (reason) throw new HttpError(503, reason);
      return OK;
    },
  );

  app.get("/openapi.json", { schema: { hide: true } }, () => app.swagger());

  app.get(
    "/v1/methods",
    {
      schema: { summary: "The methods and their options.", response: { 200: pageOf(MethodInfo) } },
    },
    () => {
      const items = METHODS.map((method) => {
        return { name: method.name, summary: method.summary, options: stageSchema(method) };
      });
      return { items, next: null };
    },
  );

  app.get(
    "/v1/workers",
    { schema: { summary: "The live workers.", response: { 200: pageOf(WorkerInfo) } } },
    async () => ({ items: await platform.workers.list(), next: null }),
  );

  done();
};
