import { Type } from "@sinclair/typebox";
import type { FastifyRequest } from "fastify";
import * as api from "../../api/schemas";
import { InputError } from "../../compression/errors";
import { MAX_RECIPE_BYTES, parseRecipe } from "../../compression/recipe/parse";
import { planRecipe, summaryOf, type Plan } from "../../compression/recipe/plan-recipe";
import { RecipeSchema, type Recipe } from "../../compression/recipe/schema";
import { openSource, requireKind } from "../../compression/sources/open";
import { digestOf } from "../../platform/digest";
import type { Job } from "../../platform/jobs";
import type { Routes } from "../context";
import { jobView } from "../job-view";
import { found, HttpError } from "../problems";

const MAX_KEY_CHARACTERS = 255;

/** The schema documents the body. parseRecipe checks it, with messages that name the fix. */
const takesRecipe = { bodyLimit: MAX_RECIPE_BYTES, validatorCompiler: () => () => true };
const recipeBody = { body: RecipeSchema, consumes: ["application/json", "application/yaml"] };

async function recipeOf({ body }: FastifyRequest): Promise<Recipe> {
  try {
    return await parseRecipe(body instanceof Uint8Array ? body : new Uint8Array());
  } catch (error) {
    throw error instanceof InputError ? new HttpError(400, error.message, error.field) : error;
  }
}

export const jobRoutes: Routes = (app, { platform }, done) => {
  const { artifacts, jobs } = platform;

  app.removeAllContentTypeParsers();
  app.addContentTypeParser("*", { parseAs: "buffer" }, (_request, body, next) => next(null, body));

  function plan(recipe: Recipe): Promise<Plan> {
    return planRecipe(recipe, (source, kind) =>
      openSource(source, kind, {
        artifact: async (id) => artifacts.folder(requireKind(id, await artifacts.find(id), kind)),
      }),
    );
  }

  async function submit(recipe: Recipe, idempotencyKey?: string): Promise<Job> {
    if (idempotencyKey && idempotencyKey.length > MAX_KEY_CHARACTERS) {
      throw new HttpError(400, `Idempotency-Key is over ${MAX_KEY_CHARACTERS} characters.`);
    }
    const requestDigest = digestOf(recipe);
    let job = await jobs.findByKey(idempotencyKey);
    if (!job) {
      const planned = await plan(recipe);
      const { name = "" } = planned.recipe;
      job = await jobs.create({ name, plan: planned, requestDigest, idempotencyKey });
      // Not awaited: the job is safe in Postgres, and is queued from there if Redis is away.
      platform.queue.add([{ id: job.id, step: 0 }]).catch(() => {});
    }
    if (job.requestDigest !== requestDigest) {
      throw new HttpError(422, "This Idempotency-Key was used with another recipe. Use a new one.");
    }
    return job;
  }

  const findJob = async (id: string): Promise<Job> => found(await jobs.find(id), `job ${id}`);

  app.post(
    "/v1/jobs",
    {
      ...takesRecipe,
      schema: {
        ...recipeBody,
        summary: "Submit a recipe. One that cannot work is refused now.",
        headers: Type.Object({ "idempotency-key": Type.Optional(Type.String()) }),
        response: { 202: api.Job },
      },
    },
    async (request, reply) => {
      const job = await submit(
        await recipeOf(request),
        request.headers["idempotency-key"] || undefined,
      );
      return reply.code(202).header("location", `/v1/jobs/${job.id}`).send(jobView(job));
    },
  );

  app.post(
    "/v1/plans",
    {
      ...takesRecipe,
      schema: {
        ...recipeBody,
        summary: "Check a recipe and predict its result, without running it.",
        response: { 200: api.PlanSummary },
      },
    },
    async (request) => summaryOf(await plan(await recipeOf(request))),
  );

  app.get(
    "/v1/jobs",
    {
      schema: {
        summary: "List jobs, newest first.",
        querystring: Type.Object({ ...api.pageQuery, status: Type.Optional(api.JobStatus) }),
        response: { 200: api.pageOf(api.Job) },
      },
    },
    async ({ query }) => {
      const { items, next } = await jobs.list(query, query.status);
      return { items: items.map(jobView), next };
    },
  );

  app.get(
    "/v1/jobs/:id",
    { schema: { summary: "Read a job.", params: api.IdParameter, response: { 200: api.Job } } },
    async ({ params }) => jobView(await findJob(params.id)),
  );

  app.post(
    "/v1/jobs/:id/cancel",
    {
      schema: {
        summary: "Cancel a job. One that has ended stays as it is.",
        params: api.IdParameter,
        response: { 200: api.Job },
      },
    },
    async ({ params }) => {
      const { id } = await findJob(params.id);
      await jobs.record({ id }, { type: "status" } satisfies api.Happening, {
        status: "cancelled",
      });
      return jobView(await findJob(id));
    },
  );

  done();
};
