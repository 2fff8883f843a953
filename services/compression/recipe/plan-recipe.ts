import { TOKENS_PER_BATCH, type DataRole } from "../data/sample";
import { inField } from "../errors";
import { inspectModel } from "../formats/inspect-model";
import type { Layout } from "../formats/layout";
import { storedBytes } from "../formats/storage";
import { methodNamed } from "../methods";
import type { Sources, StagePlan } from "../methods/method";
import { product, sum } from "../numbers";
import type { Folder } from "../sources/folder";
import { planData, type DataPlan } from "./plan-data";
import { mapSources, sourceOptions, type OpenSource } from "./recipe-sources";
import type { Recipe, StageSpec } from "./schema";

export const PLAN_FORMAT = 1;

export interface Size {
  /** Of the weight files. */
  bytes: number;
  parameters: number;
}

export interface PlannedStage extends Size {
  method: string;
  data: readonly DataRole[];
  usesParent: boolean;
  /** How many samples it trains on. */
  trainingSamples: number;
}

/** What a recipe will do, from shapes alone. Jobs store it. */
export interface Plan {
  format: typeof PLAN_FORMAT;
  /** With every default filled in, and hub models pinned to a commit. */
  recipe: Recipe;
  parent: Size & { bytesAt16Bits: number };
  stages: PlannedStage[];
  result: Size;
  /** A rough peak on a CPU, where models run in FP32. */
  memoryBytes: number;
  data: DataPlan["roles"];
  warnings: string[];
}

const FP32 = 4;
/** Python, PyTorch, and the logits of one chunk. */
const FIXED_MEMORY_BYTES = 1.2e9;
/** About how many values a block keeps for the backward pass, per token and hidden channel. */
const ACTIVATIONS_PER_CHANNEL = 32;

function denseValues(layout: Layout): number {
  return sum([...layout.entries.values()].map(({ shape }) => product(shape)));
}

function stageMemory(parent: Layout, input: Layout, stage: StagePlan<unknown>): number {
  const teacher = stage.usesParent && input !== parent ? denseValues(parent) : 0;
  const { blocks, embedding } = input.architecture;
  const perToken = blocks.length * input.entry(embedding).shape[1] * ACTIVATIONS_PER_CHANNEL;
  const activations = stage.trainingSamples ? TOKENS_PER_BATCH * perToken : 0;
  return FP32 * (denseValues(input) + teacher + activations) + (stage.workingBytes ?? 0);
}

export async function openStageSources(stage: StageSpec, open: OpenSource): Promise<Sources> {
  const sources: Record<string, Folder> = {};
  for (const { option, source, kind } of sourceOptions(stage)) {
    sources[option] = await open(source, kind);
  }
  return sources;
}

/** Throws InputError for a recipe that cannot work. Reads no weights, but all of the data. */
export async function planRecipe(given: Recipe, openSource: OpenSource): Promise<Plan> {
  const folders = new Map<string, Folder>();
  const recipe = await mapSources(given, async (source, kind) => {
    const folder = await openSource(source, kind);
    folders.set(folder.source, folder);
    return folder.source;
  });
  const open: OpenSource = (source) => Promise.resolve(folders.get(source) as Folder);

  const parent = await inField("model", async () =>
    inspectModel(await open(recipe.model, "model")),
  );
  const stages: PlannedStage[] = [];
  const warnings: string[] = [];
  const peaks: number[] = [];
  let { layout } = parent;
  for (const [index, spec] of recipe.stages.entries()) {
    const { method, ...options } = spec;
    const sources = await openStageSources(spec, open);
    const input = layout;
    const stage = await inField(`stages[${index}]`, () =>
      methodNamed(method).plan(input, options, sources),
    );
    layout = stage.layout;
    recipe.stages[index] = { method, ...stage.options };
    warnings.push(...(stage.warnings ?? []));
    peaks.push(stageMemory(parent.layout, input, stage));
    stages.push({
      method,
      bytes: storedBytes(layout),
      parameters: layout.parameters,
      data: stage.data,
      usesParent: stage.usesParent ?? false,
      trainingSamples: stage.trainingSamples ?? 0,
    });
  }
  peaks.push(FP32 * (denseValues(parent.layout) + denseValues(layout)));

  const needs = {
    roles: new Set<DataRole>(["evaluation", ...stages.flatMap((stage) => stage.data)]),
    trainingSamples: Math.max(0, ...stages.map((stage) => stage.trainingSamples)),
    positions: layout.architecture.positions,
  };
  const data = await planData(recipe.data, needs, open);
  const name = recipe.name ?? [layout.config.model_type, ...stages.map((s) => s.method)].join("-");
  const { parameters } = parent.layout;
  return {
    format: PLAN_FORMAT,
    recipe: { name, ...recipe, data: data.specs },
    parent: { bytes: parent.bytes, parameters, bytesAt16Bits: 2 * denseValues(parent.layout) },
    stages,
    result: { bytes: stages.at(-1)?.bytes ?? parent.bytes, parameters: layout.parameters },
    memoryBytes: FIXED_MEMORY_BYTES + Math.max(...peaks),
    data: data.roles,
    warnings: [...warnings, ...data.warnings],
  };
}

/** The part of a plan that users see. */
export function summaryOf(plan: Plan): Omit<Plan, "format" | "data"> {
  const { recipe, parent, stages, result, memoryBytes, warnings } = plan;
  return { recipe, parent, stages, result, memoryBytes, warnings };
}
