/** A step that runs one stage of the recipe, through the library's stage runner. */
import { methodNamed } from "../../compression/recipe/methods";
import { sourceOptions } from "../../compression/recipe/recipe-sources";
import type { StepOutput } from "../../compression/recipe/steps";
import { describeStage, withDefaults } from "../../compression/stage/method";
import type { ShareWork } from "../../compression/stage/peers";
import { type StageRequest, StageRunner } from "../../compression/stage/runner";
import type { StageData, StageStore } from "../../compression/stage/store";
import type { StepContext } from "../step-context";

/** The job's artifacts and cache, as the runner reaches them. */
function storeOf({ storage, workspace, plan }: StepContext): StageStore {
  return {
    remember: (key, work, artifactsOf) => storage.remember(key, work, artifactsOf),
    digestOf: async (id) => (await storage.artifact(id)).digest,
    folderOf: async (id) => storage.folder(await storage.artifact(id)),
    pathOf: async (id) => workspace.pathOf(await storage.artifact(id)),
    checkpointOf: async (id) => workspace.checkpoint(await storage.artifact(id)),
    newFolder: () => workspace.newFolder(),
    async publish(folder, { kind, label, madeFrom }) {
      const [files, source] = [await workspace.store(folder), await storage.artifact(madeFrom)];
      return storage.publish(kind, `${plan.recipe.name}, ${label}`, files, [source.id]);
    },
  };
}

function runnerOf(context: StepContext): StageRunner {
  const data: StageData = {
    keyOf: (role) => context.data.cacheKey(role),
    samples: async (...request) => (await context.data.load(...request)).samples,
  };
  const [parent, { seed }] = [context.outputs[0].model, context.plan.recipe];
  const { device, threads } = context.profile;
  const worker = { device, threads, isOffloaded: context.isOffloaded };
  return new StageRunner({ store: storeOf(context), data, parent, seed, worker });
}

function requestOf({ plan, outputs }: StepContext, index: number): StageRequest {
  const spec = plan.recipe.stages[index];
  const { method: name, ...options } = spec;
  const method = methodNamed(name);
  const sources = sourceOptions(spec).map(
    ({ option, source }) => [option, outputs[0].sources?.[source] ?? source] as const,
  );
  const { data, usesParent } = plan.stages[index];
  return {
    method,
    options: withDefaults(method, options),
    input: outputs[index].model,
    sources: Object.fromEntries(sources),
    data,
    usesParent,
  };
}

export async function runStage(context: StepContext, index: number): Promise<StepOutput> {
  const started = performance.now();
  const [runner, request] = [runnerOf(context), requestOf(context, index)];
  const result = await runner.run(request, context);
  await context.storage.dropIntermediates();
  const details = { ...result.details, ...(await runner.review(request, result, context)) };
  const seconds = (performance.now() - started) / 1000;
  const { artifacts, warnings, cached } = result;
  const summary = describeStage(request.method, request.options, details);
  const stage = { method: request.method.name, summary, seconds, cached, details, artifacts };
  return { model: artifacts.checkpoint, stage, warnings };
}

/** Gets ready to do shares of the stage that another worker runs, for as long as `use` lasts. */
export function assistStage(
  context: StepContext,
  setup: unknown,
  use: (work: ShareWork) => Promise<void>,
): Promise<void> {
  const request = requestOf(context, context.outputs.length - 1);
  return context.inSession(async (session) => {
    const work = await runnerOf(context).assist(request, session, context.progress, setup);
    if (work) await use(work);
  });
}
