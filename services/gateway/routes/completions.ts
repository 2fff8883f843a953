import { Type } from "@sinclair/typebox";
import type { FastifyRequest } from "fastify";
import { Readable } from "node:stream";
import { Completion, NewCompletion, ServedModel, ServedModels } from "../../api/completion-schemas";
import { IdParameter } from "../../api/schemas";
import { InputError } from "../../compression/errors";
import { validate } from "../../compression/recipe/validate";
import { Answer } from "../completions/answer";
import { dispatch } from "../completions/dispatch";
import { withoutExtraFields } from "../completions/extra-fields";
import { listModels, modelNamed } from "../completions/models";
import { choicesOf } from "../completions/request";
import type { Routes } from "../context";
import { departureOf } from "../departure";
import { found, HttpError, streamedError } from "../problems";

const config = { speaksOpenAi: true };

async function* events(
  chunks: AsyncIterable<Completion>,
  request: FastifyRequest,
  signal: AbortSignal,
): AsyncGenerator<string> {
  try {
    for await (const chunk of chunks) yield `data: ${JSON.stringify(chunk)}\n\n`;
    yield "data: [DONE]\n\n";
  } catch (error) {
    if (!signal.aborted) yield `data: ${JSON.stringify(streamedError(error, request))}\n\n`;
  }
}

export const completionRoutes: Routes = (app, { platform, planner }) => {
  async function begin(request: FastifyRequest, signal: AbortSignal): Promise<Answer> {
    try {
      const body = withoutExtraFields(request.body) as NewCompletion;
      validate(NewCompletion, body);
      const choices = await choicesOf(
        request.project,
        body,
        planner.for(request.project.name, signal),
      );
      const answer = new Answer(choices, body.n ?? 1, (choice) =>
        dispatch(platform, choice.request, signal),
      );
      await answer.begin();
      return answer;
    } catch (error) {
      throw error instanceof InputError ? new HttpError(400, error.message, error.field) : error;
    }
  }

  app.post(
    "/v1/completions",
    {
      config: { ...config, rawBody: NewCompletion },
      schema: {
        operationId: "createCompletion",
        summary: "Continue a prompt with a checkpoint or a stack's member, in OpenAI's format.",
        response: {
          200: {
            description:
              "With `stream`, each event's data is a completion that holds only what is new.",
            content: {
              "application/json": { schema: Completion },
              "text/event-stream": { schema: Type.Unsafe<Readable>({ type: "string" }) },
            },
          },
        },
      },
    },
    async (request, reply) => {
      const closed = departureOf(reply);
      const answer = await begin(request, closed);
      const { stream, stream_options: options } = request.body as NewCompletion;
      if (!stream) return reply.type("application/json").send(await answer.whole());
      return reply
        .type("text/event-stream")
        .headers({ "cache-control": "no-cache", "x-accel-buffering": "no" })
        .send(
          Readable.from(events(answer.chunks(options?.include_usage ?? false), request, closed)),
        );
    },
  );

  app.get(
    "/v1/models",
    {
      config,
      schema: {
        operationId: "listModels",
        summary: "The models that can be asked, in OpenAI's format.",
        response: { 200: ServedModels },
      },
    },
    async ({ project }) => ({ object: "list" as const, data: await listModels(project) }),
  );

  app.get(
    "/v1/models/:id",
    {
      config,
      schema: {
        operationId: "getModel",
        summary: "Read one model that can be asked.",
        params: IdParameter,
        response: { 200: ServedModel },
      },
    },
    async ({ project, params: { id } }, reply) => {
      const run = planner.for(project.name, departureOf(reply));
      return found(await modelNamed(project, id, run), `model ${id}`);
    },
  );
};
