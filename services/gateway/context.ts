import type { FastifyPluginCallbackTypebox } from "@fastify/type-provider-typebox";
import type { Platform } from "../platform/platform";
import type { Access } from "./access";

declare module "fastify" {
  interface FastifyContextConfig {
    /** The route needs no key. */
    isPublic?: boolean;
  }
}

export type Routes = FastifyPluginCallbackTypebox<{ platform: Platform; access: Access }>;

/** The options of a route that needs no key. */
export const PUBLIC = { isPublic: true };
