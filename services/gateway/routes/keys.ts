import { Type } from "@sinclair/typebox";
import * as api from "../../api/schemas";
import type { ApiKey } from "../../platform/keys";
import type { Caller } from "../access";
import { ADMIN, type Routes } from "../context";
import { found, HttpError } from "../problems";

function view({ id, project, name, role, createdAt, revokedAt }: ApiKey): api.Key {
  const times = { createdAt: createdAt.toISOString(), revokedAt: revokedAt?.toISOString() ?? null };
  return { id, project, name, role, ...times };
}

/** Gives undefined for the operator, who manages every project. */
function managedProject({ isOperator, project }: Caller): string | undefined {
  return isOperator ? undefined : project;
}

export const keyRoutes: Routes = (app, { platform: { keys }, access }) => {
  app.post(
    "/v1/keys",
    {
      config: ADMIN,
      schema: {
        operationId: "createKey",
        summary: "Make a key. Its secret is in this answer, and nowhere else.",
        body: api.NewKey,
        response: { 201: api.KeyWithSecret },
      },
    },
    async ({ caller, body, log }, reply) => {
      const { project = caller.project, name = "", role } = body;
      if (project !== caller.project && !caller.isOperator) {
        throw new HttpError(403, "Only the first admin key makes keys for another project.");
      }
      const key = await keys.create({ project, name, role });
      log.info({ key: key.id, project, role, by: caller.id }, "A key was made");
      return reply.code(201).send({ ...view(key), secret: key.secret });
    },
  );

  app.get(
    "/v1/keys",
    {
      config: ADMIN,
      schema: {
        operationId: "listKeys",
        summary: "List keys, newest first.",
        querystring: Type.Object(api.pageQuery),
        response: { 200: api.pageOf(api.Key) },
      },
    },
    async ({ caller, query }) => {
      const { items, next } = await keys.list(query, managedProject(caller));
      return { items: items.map(view), next };
    },
  );

  app.delete(
    "/v1/keys/:id",
    {
      config: ADMIN,
      schema: {
        operationId: "revokeKey",
        summary: "Revoke a key.",
        params: api.IdParameter,
        response: { 200: api.Key },
      },
    },
    async ({ caller, params: { id }, log }) => {
      const key = found(await keys.revoke(id, managedProject(caller)), `key ${id}`);
      access.distrust(key);
      log.info({ key: key.id, by: caller.id }, "A key was revoked");
      return view(key);
    },
  );
};
