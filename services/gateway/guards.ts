/** What a request must pass before its body is read: a key, a role, and the rate limit. */
import rateLimit from "@fastify/rate-limit";
import type { FastifyInstance, FastifyRequest } from "fastify";
import type { Role } from "../platform/keys";
import { hasRole, identifyScraper } from "./access";
import type { Services } from "./context";
import { HttpError } from "./problems";

export function roleNeeded(method: string, config: { role?: Role } = {}): Role {
  return config.role ?? (["GET", "HEAD"].includes(method) ? "read" : "submit");
}

export async function addGuards(
  app: FastifyInstance,
  { platform, access }: Services,
): Promise<void> {
  app.decorateRequest("caller");
  app.decorateRequest("project");
  app.addHook("onRequest", async (request, reply) => {
    const { config, url } = request.routeOptions;
    if (config.isPublic) return;
    const { authorization } = request.headers;
    const metricsKey = url === "/metrics" ? platform.settings.ESPALIER_METRICS_KEY : undefined;
    const caller =
      identifyScraper(authorization, metricsKey) ?? (await access.identify(authorization));
    if (!caller) {
      reply.header("www-authenticate", "Bearer");
      throw new HttpError(
        401,
        "Send a key that has not been revoked (ESPALIER_TOKEN) as `Authorization: Bearer KEY`.",
      );
    }
    const needed = request.is404 ? "read" : roleNeeded(request.method, config);
    if (!hasRole(caller, needed)) {
      throw new HttpError(403, `This takes the role ${needed}, and the key's is ${caller.role}.`);
    }
    request.caller = caller;
    request.project = platform.project(caller.project);
  });

  const max = platform.settings.ESPALIER_RATE_LIMIT;
  if (max === 0) return;
  await app.register(rateLimit, {
    max,
    timeWindow: 1000,
    hook: "preParsing",
    keyGenerator: ({ routeOptions, caller, ip }: FastifyRequest) =>
      routeOptions.config.isPublic ? ip : caller.id,
    errorResponseBuilder: () =>
      new HttpError(429, `The limit is ${max} requests a second. Wait a moment, and send again.`),
  });
}
