import * as api from "../../api/schemas";
import { NewStack, Stack } from "../../api/stack-schemas";
import { hasProfile } from "../../compression/stacks/member-selection";
import type { Routes } from "../context";
import { departureOf } from "../departure";
import { artifactView } from "../links";
import { found } from "../problems";
import { buildStack } from "../stack-builder";
import { manifestOf, STACK_KIND } from "../stacks";

export const stackRoutes: Routes = (app, services) => {
  app.post(
    "/v1/stacks",
    {
      schema: {
        operationId: "createStack",
        summary: "Stack deltas and adapters on their one base. No weight is copied.",
        body: NewStack,
        response: { 201: api.Artifact },
      },
    },
    async (request, reply) => {
      const run = services.planner.for(request.project.name, departureOf(reply));
      const stack = await buildStack(services.platform, request.project, request.body, run);
      return reply.code(201).send(await artifactView(services, request, stack));
    },
  );

  app.get(
    "/v1/stacks/:id",
    {
      schema: {
        operationId: "getStack",
        summary: "A stack's base and members.",
        params: api.IdParameter,
        response: { 200: Stack },
      },
    },
    async ({ project, params: { id } }) => {
      const artifact = await project.artifacts.find(id);
      const stack = found(artifact?.kind === STACK_KIND ? artifact : undefined, `stack ${id}`);
      const { base, members } = await manifestOf(project, stack);
      return {
        id,
        base,
        members: members.map((one) => ({ ...one, isRouted: hasProfile(one) })),
      };
    },
  );
};
