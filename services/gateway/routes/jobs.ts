import { Type } from "@sinclair/typebox";
import type { FastifyRequest } from "fastify";
import * as api from "../../api/schemas";
import { InputError } from "../../compression/errors";
import { MAX_RECIPE_BYTES } from "../../compression/recipe/parse";
import { summaryOf } from "../../compression/recipe/plan-summary";
import { type Recipe, RecipeSchema } from "../../compression/recipe/schema";
import { isActive, type Job } from "../../platform/jobs";
import type { Project } from "../../platform/platform";
import { ADMIN, type Routes } from "../context";
import { departureOf } from "../departure";
import { jobView, withoutDetails } from "../job-view";
import type { RunTask } from "../planning/planner";
import { found, HttpError } from "../problems";
import { planOf, Submissions } from "../submissions";
import { whyStalled } from "../readiness";

/** The schema documents the body. parseRecipe checks it, with messages that name the fix. */
const takesRecipe = { bodyLimit: MAX_RECIPE_BYTES, config: { rawBody: RecipeSchema } };
const recipeBody = { consumes: ["application/json", "application/yaml"] };

async function recipeOf({ body }: FastifyRequest, run: RunTask): Promise<Recipe> {
  try {
    return await run("parse", body instanceof Uint8Array ? body : new Uint8Array());
  } catch (error) {
    throw error instanceof InputError ? new HttpError(400, error.message, error.field) : error;
  }
}

export const jobRoutes: Routes = (app, { platform, metrics, planner }) => {
  const submissions = new Submissions(platform, metrics);

  app.removeAllContentTypeParsers();
  app.addContentTypeParser("*", { parseAs: "buffer" }, (_request, body, next) => next(null, body));

  /** Gives undefined while Redis is away. */
  const liveWorkers = async () =>
    platform.isQueueReachable() ? platform.workers.recent() : undefined;

  async function viewsOf(jobs: readonly Job[]): Promise<api.Job[]> {
    const workers = await liveWorkers();
    const stall = jobs.some(isActive) ? await whyStalled(platform) : undefined;
    const placeOf = async (job: Job) =>
      isActive(job) && !job.worker ? platform.places.of(job.id) : undefined;
    return Promise.all(jobs.map(async (job) => jobView(job, workers, await placeOf(job), stall)));
  }

  const view = async (job: Job): Promise<api.Job> => (await viewsOf([job]))[0];

  const findJob = async ({ jobs }: Project, id: string): Promise<Job> =>
    found(await jobs.find(id), `job ${id}`);

  app.post(
    "/v1/jobs",
    {
      ...takesRecipe,
      schema: {
        ...recipeBody,
        operationId: "submitJob",
        summary: "Submit a recipe. One that cannot work is refused now.",
        headers: Type.Object({ "idempotency-key": Type.Optional(Type.String()) }),
        querystring: api.Submission,
        response: { 202: api.Job },
      },
    },
    async (request, reply) => {
      const run = planner.for(request.project.name, departureOf(reply));
      const job = await submissions.submit(
        request.project,
        await recipeOf(request, run),
        run,
        request.query,
        request.headers["idempotency-key"] || undefined,
      );
      return reply
        .code(202)
        .header("location", `/v1/jobs/${job.id}`)
        .send(await view(job));
    },
  );

  app.post(
    "/v1/plans",
    {
      ...takesRecipe,
      config: { ...takesRecipe.config, role: "read" },
      schema: {
        ...recipeBody,
        operationId: "planRecipe",
        summary: "Check a recipe and predict its result, without running it.",
        response: { 200: api.PlanSummary },
      },
    },
    async (request, reply) => {
      const run = planner.for(request.project.name, departureOf(reply));
      const { plan } = await planOf(request.project, await recipeOf(request, run), run);
      const largest = (await liveWorkers())
        ?.toSorted((a, b) => b.memoryBytes - a.memoryBytes)
        .at(0);
      if (!largest) return summaryOf(plan);
      const { memoryBytes, ranks, device } = largest;
      return summaryOf(plan, memoryBytes, ranks, device === "cpu" ? "cpu" : "gpu");
    },
  );

  app.get(
    "/v1/jobs",
    {
      schema: {
        operationId: "listJobs",
        summary: "List jobs, newest first.",
        querystring: api.JobQuery,
        response: { 200: api.countedPageOf(api.Job) },
      },
    },
    async ({ project, query }) => {
      const { items, next } = await project.jobs.list(query, query);
      const views = await viewsOf(items);
      const place = query.count ? await project.jobs.placeOf(query, query) : undefined;
      return { items: query.details ? views : views.map(withoutDetails), next, place };
    },
  );

  app.get(
    "/v1/jobs/:id",
    {
      schema: {
        operationId: "getJob",
        summary: "Read a job.",
        params: api.IdParameter,
        response: { 200: api.Job },
      },
    },
    async ({ project, params }) => view(await findJob(project, params.id)),
  );

  app.post(
    "/v1/jobs/:id/cancel",
    {
      schema: {
        operationId: "cancelJob",
        summary: "Cancel a job. One that has ended stays as it is.",
        params: api.IdParameter,
        response: { 200: api.Job },
      },
    },
    async ({ project, params, caller, log }) => {
      const { id } = await findJob(project, params.id);
      const happening: api.Happening = { type: "status" };
      if (await project.jobs.record({ id }, happening, { status: "cancelled" })) {
        log.info({ job: id, by: caller.id }, "A job was cancelled");
      }
      return view(await findJob(project, id));
    },
  );

  app.delete(
    "/v1/jobs/:id",
    {
      config: ADMIN,
      schema: {
        operationId: "deleteJob",
        summary:
          "Delete a job that has ended, with those of its results that no other job has used.",
        params: api.IdParameter,
        response: { 204: api.Nothing },
      },
    },
    async ({ project, params: { id }, caller, log }, reply) => {
      found((await project.deletion.job(id)) || undefined, `job ${id}`);
      log.info({ job: id, by: caller.id }, "A job was deleted");
      return reply.code(204).send(null);
    },
  );
};
