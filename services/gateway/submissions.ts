import { HttpError } from "./problems";
import type { RunTask } from "./planning/planner";
import { findByAnyName } from "./stacks";
import type { GatewayMetrics } from "./metrics";
import type { Job, NewJob } from "../platform/jobs";
import { digestOf } from "../platform/digest";
import { isMissingReference } from "../platform/database/errors";
import { leastMemory, leastMemoryByRanks } from "../compression/recipe/budget";
import { MAX_RANKS } from "../platform/settings";
import type { Plan } from "../compression/recipe/plan-recipe";
import { mapSources } from "../compression/recipe/recipe-sources";
import type { Recipe } from "../compression/recipe/schema";
import { requireKind } from "../compression/sources/open";
import { parseSource, type SourceKind } from "../compression/sources/source";
import type { Artifact } from "../platform/artifacts";
import type { Platform, Project } from "../platform/platform";

const MAX_KEY_CHARACTERS = 255;

/** A commit or an id is left out, since any short word could match a part of it. */
function searchWords({ recipe, modelType = "" }: Plan): string[] {
  const repository = /^hf:[^@]*/.exec(recipe.model)?.[0] ?? "";
  return [repository, modelType, ...recipe.stages.map(({ method }) => method)];
}

/** A job's id stands for its checkpoint, and an id needs no `artifact:` before it. */
async function artifactNamed(
  project: Project,
  text: string,
  kind: SourceKind,
): Promise<Artifact | undefined> {
  const source = parseSource(text);
  if (source.scheme === "artifact")
    return requireKind(source.id, await findByAnyName(project, source.id), kind);
  const found = /^\w+$/.test(text) ? await findByAnyName(project, text) : undefined;
  return found && requireKind(text, found, kind);
}

/** `request` is the recipe with each artifact under its own id, and `inputs` are those ids. */
export async function planOf(
  project: Project,
  recipe: Recipe,
  run: RunTask,
  isForJob = false,
): Promise<{ plan: Plan; request: Recipe; inputs: string[] }> {
  const artifacts = new Map<string, Artifact>();
  const request = await mapSources(recipe, async (source, kind) => {
    const artifact = await artifactNamed(project, source, kind);
    if (!artifact) return source;
    artifacts.set(artifact.id, artifact);
    return `artifact:${artifact.id}`;
  });
  const hub = await project.hubTokens.access();
  const plan = await run("plan", { recipe: request, artifacts, hub, isForJob });
  return { plan, request, inputs: [...artifacts.keys()] };
}

/** Turns recipes into jobs, over a project's artifacts. */
export class Submissions {
  constructor(
    private readonly platform: Platform,
    private readonly metrics: GatewayMetrics,
  ) {}

  /** Gives the earlier job instead if one has the same idempotency key. */
  async submit(
    project: Project,
    recipe: Recipe,
    run: RunTask,
    { priority, retryOf }: Pick<NewJob, "priority" | "retryOf">,
    idempotencyKey?: string,
  ): Promise<Job> {
    if (idempotencyKey && idempotencyKey.length > MAX_KEY_CHARACTERS) {
      throw new HttpError(400, `Idempotency-Key is over ${MAX_KEY_CHARACTERS} characters.`);
    }
    const requestDigest = digestOf(recipe);
    const job =
      (await project.jobs.findByKey(idempotencyKey)) ??
      (await this.create(project, recipe, run, {
        requestDigest,
        idempotencyKey,
        priority,
        retryOf,
      }));
    if (job.requestDigest !== requestDigest) {
      throw new HttpError(422, "This Idempotency-Key was used with another recipe. Use a new one.");
    }
    return job;
  }

  private async create(
    project: Project,
    recipe: Recipe,
    run: RunTask,
    submission: Pick<NewJob, "requestDigest" | "idempotencyKey" | "priority" | "retryOf">,
  ): Promise<Job> {
    const { log, queues } = this.platform;
    if (submission.retryOf && !(await project.jobs.find(submission.retryOf))) {
      throw new HttpError(422, `There is no job ${submission.retryOf} to retry.`);
    }
    const { plan, request, inputs } = await planOf(project, recipe, run, true);
    const { name = "" } = plan.recipe;
    const needs = {
      cpuBytes: leastMemory(plan.memory.cpu),
      gpuBytes: leastMemory(plan.memory.gpu),
      cpuBytesByRanks: leastMemoryByRanks(plan.memory.cpu, MAX_RANKS),
      gpuBytesByRanks: leastMemoryByRanks(plan.memory.gpu, MAX_RANKS),
    };
    const job = await project.jobs
      .create({
        name,
        keywords: searchWords(plan),
        plan,
        request,
        inputs,
        ...needs,
        ...submission,
      })
      .catch((error: unknown) => {
        if (!isMissingReference(error)) throw error;
        throw new HttpError(422, "An artifact that the recipe names has just been deleted.");
      });
    this.metrics.submitted.inc();
    log.info({ job: job.id, project: project.name }, "A job was submitted");
    // Nothing waits for Redis: the job is safe in Postgres, and is also queued from there.
    queues.dispatch(job).catch(() => {});
    return job;
  }
}
