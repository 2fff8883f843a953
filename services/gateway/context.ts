import type { FastifyPluginCallbackTypebox } from "@fastify/type-provider-typebox";
import type { Role } from "../platform/keys";
import type { Platform, Project } from "../platform/platform";
import type { Access, Caller } from "./access";
import type { GatewayMetrics } from "./metrics";
import type { Planner } from "./planning/planner";
import type { Uploads } from "./uploads";

declare module "fastify" {
  interface FastifyContextConfig {
    /** The route needs no key. */
    isPublic?: boolean;
    /** The least role that may call it. By default, `read` for GET and `submit` for the rest. */
    role?: Role;
    /** The route's problems are also errors in OpenAI's format. */
    speaksOpenAi?: boolean;
    /** Documents a body that the route reads itself. */
    rawBody?: object;
  }

  /** A public route has neither. */
  interface FastifyRequest {
    caller: Caller;
    project: Project;
  }
}

export interface Services {
  platform: Platform;
  access: Access;
  metrics: GatewayMetrics;
  planner: Planner;
  uploads: Uploads;
}

export type Routes = (app: Parameters<FastifyPluginCallbackTypebox>[0], services: Services) => void;

/** The options of a route that needs no key. */
export const PUBLIC = { isPublic: true };
export const ADMIN = { role: "admin" } as const;
