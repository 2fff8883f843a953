import { TOKENS_PER_BATCH, type DataRole } from "../data/sample";
import { inField } from "../errors";
import { inspectModel } from "../formats/inspect-model";
import type { Layout } from "../formats/layout";
import { storedBytes } from "../formats/storage";
import { methodNamed } from "../methods";
import type { Sources, StagePlan } from "../methods/method";
import { product, sum } from "../numbers";
import { oncePerFolder, type Folder } from "../sources/folder";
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
  /** The same on a GPU, where they run as stored. Plans of the first release lack it. */
  gpuMemoryBytes?: number;
  data: DataPlan["roles"];
  warnings: string[];
}

const inspected = oncePerFolder(inspectModel);

const FP32 = 4;
/** Python, PyTorch, and the logits of one chunk. */
const FIXED_MEMORY_BYTES = 1.2e9;
/** About how many values a block keeps for the backward pass, per token and hidden channel. */
const ACTIVATIONS_PER_CHANNEL = 32;

function denseValues(layout: Layout): number {
  return sum([...layout.entries.values()].map(({ shape }) => product(shape)));
}

/** The values of models and activations that a step holds, and the bytes that it needs beside. */
interface Peak {
  values: number;
  bytes: number;
}

function memoryFor(peaks: readonly Peak[], bytesPerValue: number): number {
  const totals = peaks.map(({ values, bytes }) => bytesPerValue * values + bytes);
  return FIXED_MEMORY_BYTES + Math.max(...totals);
}

function stageMemory(parent: Layout, input: Layout, stage: StagePlan<unknown>): Peak {
  const teacher = stage.usesParent && input !== parent ? denseValues(parent) : 0;
  const { blocks, embedding } = input.architecture;
  const perToken = blocks.length * input.entry(embedding).shape[1] * ACTIVATIONS_PER_CHANNEL;
  const activations = stage.trainingSamples ? TOKENS_PER_BATCH * perToken : 0;
  return { values: denseValues(input) + teacher + activations, bytes: stage.workingBytes ?? 0 };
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

  const parent = await inField("model", async () => inspected(await open(recipe.model, "model")));
  const stages: PlannedStage[] = [];
  const warnings: string[] = [];
  const peaks: Peak[] = [];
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
  peaks.push({ values: denseValues(parent.layout) + denseValues(layout), bytes: 0 });
  const { dtype } = parent.layout.entry(parent.layout.architecture.embedding);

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
    memoryBytes: memoryFor(peaks, FP32),
    gpuMemoryBytes: memoryFor(peaks, dtype === "F32" ? FP32 : FP32 / 2),
    data: data.roles,
    warnings: [...warnings, ...data.warnings],
  };
}

/** The part of a plan that users see. */
export function summaryOf(plan: Plan): Omit<Plan, "format" | "data"> {
  const { recipe, parent, stages, result, memoryBytes, gpuMemoryBytes, warnings } = plan;
  return { recipe, parent, stages, result, memoryBytes, gpuMemoryBytes, warnings };
}
