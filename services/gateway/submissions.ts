import { LRUCache } from "lru-cache";
import { HttpError } from "./problems";
import type { GatewayMetrics } from "./metrics";
import type { Job, NewJob } from "../platform/jobs";
import { digestOf } from "../platform/digest";
import { isMissingReference } from "../platform/database/errors";
import { leastMemory } from "../compression/recipe/budget";
import { planRecipe, type Plan } from "../compression/recipe/plan-recipe";
import type { Recipe } from "../compression/recipe/schema";
import type { Folder } from "../compression/sources/folder";
import { openSource, requireKind } from "../compression/sources/open";
import type { SourceKind } from "../compression/sources/source";
import type { Platform, Project } from "../platform/platform";

const REMEMBERED_ARTIFACTS = 64;
const MAX_KEY_CHARACTERS = 255;

/** A commit or an id is left out, since any short word could match a part of it. */
function searchWords({ recipe, modelType = "" }: Plan): string[] {
  const repository = /^hf:[^@]*/.exec(recipe.model)?.[0] ?? "";
  return [repository, modelType, ...recipe.stages.map(({ method }) => method)];
}

/** Turns recipes into plans and jobs, over a project's artifacts. */
export class Submissions {
  /** Planning reads a folder only the first time that it meets it, and artifacts never change. */
  private readonly folders = new LRUCache<string, Folder>({ max: REMEMBERED_ARTIFACTS });

  constructor(
    private readonly platform: Platform,
    private readonly metrics: GatewayMetrics,
  ) {}

  /** `inputs` are the ids of the artifacts that the recipe names. */
  async plan(
    recipe: Recipe,
    { artifacts, hubTokens }: Project,
  ): Promise<{ plan: Plan; inputs: string[] }> {
    const inputs = new Set<string>();
    const artifact = async (id: string, kind: SourceKind): Promise<Folder> => {
      const found = requireKind(id, await artifacts.find(id), kind);
      inputs.add(id);
      const folder = this.folders.get(id) ?? artifacts.folder(found);
      this.folders.set(id, folder);
      return folder;
    };
    const hub = await hubTokens.access();
    const plan = await planRecipe(recipe, (source, kind) =>
      openSource(source, kind, { artifact, hub }),
    );
    return { plan, inputs: [...inputs] };
  }

  /** Gives the earlier job instead if one has the same idempotency key. */
  async submit(
    project: Project,
    recipe: Recipe,
    { priority, retryOf }: Pick<NewJob, "priority" | "retryOf">,
    idempotencyKey?: string,
  ): Promise<Job> {
    if (idempotencyKey && idempotencyKey.length > MAX_KEY_CHARACTERS) {
      throw new HttpError(400, `Idempotency-Key is over ${MAX_KEY_CHARACTERS} characters.`);
    }
    const requestDigest = digestOf(recipe);
    const job =
      (await project.jobs.findByKey(idempotencyKey)) ??
      (await this.create(project, recipe, { requestDigest, idempotencyKey, priority, retryOf }));
    if (job.requestDigest !== requestDigest) {
      throw new HttpError(422, "This Idempotency-Key was used with another recipe. Use a new one.");
    }
    return job;
  }

  private async create(
    project: Project,
    recipe: Recipe,
    submission: Pick<NewJob, "requestDigest" | "idempotencyKey" | "priority" | "retryOf">,
  ): Promise<Job> {
    const { log, queues } = this.platform;
    if (submission.retryOf && !(await project.jobs.find(submission.retryOf))) {
      throw new HttpError(422, `There is no job ${submission.retryOf} to retry.`);
    }
    const { plan, inputs } = await this.plan(recipe, project);
    const { name = "" } = plan.recipe;
    const needs = {
      cpuBytes: leastMemory(plan.memory.cpu),
      gpuBytes: leastMemory(plan.memory.gpu),
    };
    const job = await project.jobs
      .create({
        name,
        keywords: searchWords(plan),
        plan,
        request: recipe,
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
