import { Type } from "@sinclair/typebox";
import type { FastifyRequest } from "fastify";
import * as api from "../../api/schemas";
import type { Project } from "../../platform/platform";
import { ADMIN, type Routes } from "../context";
import { HttpError } from "../problems";

const URL = "/v1/hub-token";
const querystring = Type.Object({ project: api.ProjectName });
const response = { 200: api.HubToken };

async function view({ name, hubTokens }: Project): Promise<api.HubToken> {
  return { project: name, owner: await hubTokens.whose() };
}

export const hubTokenRoutes: Routes = (app, { platform }) => {
  function managed({ caller }: FastifyRequest, name = caller.project): Project {
    if (name !== caller.project && !caller.isOperator) {
      throw new HttpError(403, "Only the first admin key manages another project's hub token.");
    }
    return platform.project(name);
  }

  app.get(
    URL,
    {
      config: ADMIN,
      schema: {
        operationId: "getHubToken",
        summary: "Say with whose token the project reads the hub.",
        querystring,
        response,
      },
    },
    (request) => view(managed(request, request.query.project)),
  );

  app.put(
    URL,
    {
      config: ADMIN,
      schema: {
        operationId: "setHubToken",
        summary: "Give the project a hub token of its own, or grant it the operator's.",
        querystring,
        body: api.NewHubToken,
        response,
      },
    },
    async (request) => {
      const { caller, body, query, log } = request;
      const project = managed(request, query.project);
      const { token: hubToken = null, useOperators: hasOperatorsToken = false } = body;
      if (Boolean(hubToken) === hasOperatorsToken) {
        throw new HttpError(400, "Give either `token` or `useOperators: true`.");
      }
      if (hasOperatorsToken && !caller.isOperator) {
        throw new HttpError(403, "Only the first admin key grants the operator's hub token.");
      }
      await project.hubTokens.choose({ hubToken, hasOperatorsToken });
      log.info({ project: project.name, hasOperatorsToken, by: caller.id }, "A hub token was set");
      return view(project);
    },
  );

  app.delete(
    URL,
    {
      config: ADMIN,
      schema: {
        operationId: "removeHubToken",
        summary: "Remove the project's own hub token, or its grant of the operator's.",
        querystring,
        response,
      },
    },
    async (request) => {
      const project = managed(request, request.query.project);
      await project.hubTokens.choose({ hubToken: null, hasOperatorsToken: false });
      request.log.info({ project: project.name, by: request.caller.id }, "A hub token was removed");
      return view(project);
    },
  );
};
