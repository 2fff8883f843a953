import { isAutoPlan } from "../auto";
import { inspectOnce } from "../checkpoint/inspect-model";
import { bytesAt16Bits, ownBytes, storedBytes } from "../checkpoint/storage";
import { checkTokenizerFiles } from "../checkpoint/tokenizer-files";
import type { DataRole } from "../data/roles";
import { inField } from "../errors";
import { hasAnotherBase, planExports, type PlannedExport } from "../exports/plan-exports";
import type { Layout } from "../model/layout";
import { differsOnlyInWidths, hasEqualLayers } from "../model/stored-sizes";
import { commonDivisor } from "../numbers";
import type { Folder } from "../sources/folder";
import type { Sources, StageSpec } from "../stage/method";
import { defaultName } from "./default-name";
import { methodNamed } from "./methods";
import { type DataPlan, planData, selectionRoles } from "./plan-data";
import { planMemory, type PlannedWork, type StepMemory } from "./plan-memory";
import { calibrationTokensFor } from "./plan-samples";
import { type PlannedTask, SourcePlanner } from "./plan-sources";
import { mapSources, type OpenSource, sourceOptions } from "./recipe-sources";
import type { Recipe } from "./schema";

/** Raise this when a stored plan changes, and upgrade the old format in stored-plan.ts. */
export const PLAN_FORMAT = 2;

export interface Size {
  /** The size of the weight files. */
  bytes: number;
  parameters: number;
}

export interface PlannedStage extends Size {
  method: string;
  data: readonly DataRole[];
  usesParent: boolean;
  /** How many samples the stage trains on. */
  trainingSamples: number;
  /** If the stage needs the whole model in memory, this says how to avoid that. */
  wholeModel?: string;
  addsTuning?: boolean;
  keepsSize?: boolean;
  onlyAddsAdapters?: boolean;
}

/** What a recipe will do, from shapes alone. Jobs store it. */
export interface Plan {
  format: typeof PLAN_FORMAT;
  /** The recipe, with every default filled in and hub models pinned to a commit. */
  recipe: Recipe;
  /** The `model_type` of the model's config. Plans of earlier releases lack it. */
  modelType?: string;
  parent: Size & { bytesAt16Bits: number };
  stages: PlannedStage[];
  /** For a delta or an adapter, `ownBytes` is the size without the base model's files. */
  result: Size & { ownBytes?: number };
  /** Each step's peak on a CPU, where models run in FP32, and on a GPU, where they run as stored. */
  memory: Record<"cpu" | "gpu", StepMemory[]>;
  tasks: PlannedTask[];
  /** Every export format is planned, whether or not the recipe asks for it. */
  exports: PlannedExport[];
  data: DataPlan["roles"];
  warnings: string[];
}

const OWN_CODE =
  "config.json names code of the model's own (auto_map). That is neither run nor copied: the job " +
  "and its result use the class that transformers has since added for this model type.";
const DECODED =
  "Another tool quantized this model. Results are compared with its dequantized " +
  "weights, with unquantized activations. Weights that no stage quantizes again are stored dequantized.";

export async function openStageSources(stage: StageSpec, open: OpenSource): Promise<Sources> {
  const sources: Record<string, Folder> = {};
  for (const { option, source, kind } of sourceOptions(stage)) {
    sources[option] = await open(source, kind);
  }
  return sources;
}

/** Fills each stage's defaults into the recipe. */
async function planStages(
  recipe: Recipe,
  parent: Layout,
  open: OpenSource,
): Promise<PlannedWork["stages"]> {
  const stages: PlannedWork["stages"][number][] = [];
  for (const [index, spec] of recipe.stages.entries()) {
    const { method, ...options } = spec;
    const sources = await openStageSources(spec, open);
    const input = stages.at(-1)?.plan.layout ?? parent;
    const position = {
      isFirst: index === 0,
      hasData: recipe.data.calibration !== undefined,
      tensorParallel: recipe.tensorParallel,
      next: recipe.stages.at(index + 1),
      parent: await open(recipe.model, "model"),
    };
    const plan = await inField(`stages[${index}]`, () =>
      methodNamed(method).plan(input, options, sources, position),
    );
    recipe.stages[index] = { method, ...plan.options };
    stages.push({ input, plan });
  }
  return stages;
}

/** Says how to get layers of equal size, if the result's may differ. */
function unevennessOf({ parent, stages }: PlannedWork): string | undefined {
  if (!hasEqualLayers(parent)) return "Start from a model whose layers are equal.";
  const remedies = stages.flatMap(({ plan }, index) =>
    plan.unevenness ? [`In stages[${index}]: ${plan.unevenness}`] : [],
  );
  return remedies.join(" ") || undefined;
}

/** The step by which searches may change MLPs' widths. Undefined if they may change more than MLPs. */
function widthStepOf({ stages }: PlannedWork): number | undefined {
  const steps = stages.filter(({ plan }) => plan.unevenness).map(({ plan }) => plan.widthStep);
  return steps.includes(undefined) ? undefined : commonDivisor(steps as number[]);
}

/** Prepared pruning rates last only as long as no stage changes the model. */
function lostPruningRates({ stages }: PlannedWork): string[] {
  return stages.flatMap(({ input }, index) =>
    input.pruningRates
      ? [
          `stages[${index}] changes a model with prepared pruning rates, so the result cannot be pruned to them. To work on one pruning rate, pull it with --rate first.`,
        ]
      : [],
  );
}

/** Fills each task's name into the recipe. */
async function planTasks({ tasks = [] }: Recipe, sources: SourcePlanner): Promise<PlannedTask[]> {
  const planned: PlannedTask[] = [];
  for (const [index, task] of tasks.entries()) {
    const isAlone = tasks.filter(({ type }) => type === task.type).length === 1;
    task.name ??= isAlone ? task.type : `${task.type}-${index + 1}`;
    planned.push(await inField(`tasks[${index}]`, () => sources.task(task)));
  }
  return planned;
}

/**
 * Throws InputError for a recipe that cannot work. Planning reads all of the data, but no weights.
 */
export async function planRecipe(given: Recipe, openSource: OpenSource): Promise<Plan> {
  const folders = new Map<string, Folder>();
  const open: OpenSource = (source, kind) =>
    Promise.resolve(folders.get(`${kind} ${source}`) as Folder);
  const recipe = await mapSources(given, async (source, kind) => {
    // A name is opened once, so that all its uses have one commit.
    const folder = (await open(source, kind)) ?? (await openSource(source, kind));
    for (const name of [source, folder.source]) folders.set(`${kind} ${name}`, folder);
    return folder.source;
  });

  const files = await open(recipe.model, "model");
  const parent = await inField("model", () => inspectOnce(files));
  await inField("model", () => checkTokenizerFiles(files));
  const steps = await planStages(recipe, parent.layout, open);
  const layout = steps.at(-1)?.plan.layout ?? parent.layout;
  const stages = steps.map(({ plan }, index): PlannedStage => ({
    method: recipe.stages[index].method,
    bytes: storedBytes(plan.layout),
    parameters: plan.layout.parameters,
    data: plan.data,
    usesParent: plan.usesParent ?? false,
    trainingSamples: plan.trainingSamples ?? 0,
    wholeModel: plan.wholeModel,
    addsTuning: plan.addsTuning,
    keepsSize: plan.keepsSize,
    onlyAddsAdapters: plan.onlyAddsAdapters,
  }));

  const sources = new SourcePlanner(open, { files, vocabulary: parent.layout.vocabulary });
  // A stack selects a member by its text, so that text is planned even if no stage reads it.
  const forSelection = layout.base ? selectionRoles(recipe.data).slice(0, 1) : [];
  const needs = {
    roles: new Set<DataRole>([
      "evaluation",
      ...stages.flatMap((stage) => stage.data),
      ...forSelection,
    ]),
    trainingSamples: Math.max(0, ...stages.map((stage) => stage.trainingSamples)),
    calibrationTokens: calibrationTokensFor(parent.layout),
    positions: layout.architecture.positions,
  };
  const data = await planData(recipe, needs, sources);
  const tasks = await planTasks(recipe, sources);
  const work = {
    parent: parent.layout,
    stages: steps,
    result: layout,
    data: data.roles,
    hasTasks: tasks.length > 0,
  };
  recipe.exports = [
    ...new Set([
      ...recipe.exports,
      ...steps.flatMap(({ plan }) => (isAutoPlan(plan) ? plan.exports : [])),
    ]),
  ];
  const exported = await planExports(recipe.exports, {
    layout,
    files,
    unevenness: unevennessOf(work),
    onlyWidthsDiffer:
      differsOnlyInWidths(parent.layout) &&
      steps.every(({ plan }) => !plan.unevenness || plan.onlyWidthsDiffer),
    widthStep: widthStepOf(work),
    tensorParallel: recipe.tensorParallel,
    isOnAnotherBase: hasAnotherBase(parent.layout, stages),
  });

  const memory = { cpu: planMemory(work, "cpu"), gpu: planMemory(work, "gpu") };
  const modelType = String(layout.config.model_type);
  const name = recipe.name ?? defaultName(given, files, modelType);
  const { parameters } = parent.layout;
  return {
    format: PLAN_FORMAT,
    recipe: { name, ...recipe, data: data.specs },
    modelType,
    parent: { bytes: parent.bytes, parameters, bytesAt16Bits: bytesAt16Bits(parent.layout) },
    stages,
    result: {
      bytes: stages.at(-1)?.bytes ?? parent.bytes,
      parameters: layout.parameters,
      ownBytes: layout.base && ownBytes(layout),
    },
    memory,
    tasks,
    exports: exported.exports,
    data: data.roles,
    warnings: [
      ...(parent.namesOwnCode ? [OWN_CODE] : []),
      ...(parent.layout.filing.isDecoded ? [DECODED] : []),
      ...steps.flatMap(({ plan }) => plan.warnings ?? []),
      ...lostPruningRates(work),
      ...data.warnings,
      ...sources.warnings,
      ...exported.warnings,
    ],
  };
}
