/** Lists the pipelines that fit a budget, from the search space and what the methods' plans say. */
import { setImmediate } from "node:timers/promises";
import { storedBytes, tensorBytes } from "../checkpoint/storage";
import { writeConfig } from "../checkpoint/write-config";
import { InputError } from "../errors";
import { EXPORTS } from "../exports";
import type { ExportName } from "../exports/names";
import { refusalOf } from "../exports/plan-exports";
import { COMPRESSING } from "../methods";
import type { Layout } from "../model/layout";
import { methodIn, type Position, type StagePlan, withDefaults } from "../stage/method";
import type { Runtime } from "./options";
import { hasKnownLeader, searchSpace } from "./search-space";
import type { Candidates, Role } from "./search-space/candidates";

export const EXPORT_FOR: Partial<Record<Runtime, ExportName>> = {
  vllm: "vllm",
  "llama.cpp": "gguf",
};

/** Longer lists of candidates are bisected. In shorter ones, a plan may refuse any candidate. */
const MOST_SCANNED = 8;
/** These candidates are tried, counted from the mildest reduction that lets a quantization fit. */
const REDUCTIONS_TRIED = [0, 2];

/** One stage of a pipeline. It is JSON, so that peers can be sent it. */
export interface PipelineStage extends Pick<Candidates, "method" | "proxy" | "trains"> {
  options: object;
}

export interface Pipeline {
  stages: PipelineStage[];
  plans: { input: Layout; plan: StagePlan<unknown> }[];
}

/** What a pipeline starts from, and must suit. */
export interface Constraints {
  input: Layout;
  position: Position;
  runtime: Runtime;
  tensorParallel?: number;
  /** Offloading rules out every stage that needs the whole model in memory. */
  isOffloaded?: boolean;
}

const EMPTY: Pipeline = { stages: [], plans: [] };

/**
 * Gives the larger of a layout's weight files and its export, in bytes, or undefined if the runtime
 * cannot load it.
 */
export async function bytesFor(
  layout: Layout,
  { runtime, position, tensorParallel }: Constraints,
): Promise<number | undefined> {
  if (runtime === "transformers" && writeConfig(layout).espalier) return undefined;
  const format = EXPORT_FOR[runtime];
  if (!format) return storedBytes(layout);
  const [files, serving] = [position.parent, { tensorParallel }];
  if (await refusalOf(format, layout, files, serving)) return undefined;
  const { bytes, hasUnsupportedBits } = await EXPORTS[format].plan(layout, files, serving);
  return hasUnsupportedBits ? undefined : Math.max(storedBytes(layout), bytes);
}

export class Pipelines {
  /** The results of the pipelines that were planned and did not fit. */
  private readonly passedOver: Layout[] = [];

  constructor(
    private readonly constraints: Constraints,
    private readonly maxBytes: number,
  ) {}

  get hasKnownLeader(): boolean {
    return hasKnownLeader(this.constraints.runtime);
  }

  layoutAfter({ plans }: Pipeline): Layout {
    return plans.at(-1)?.plan.layout ?? this.constraints.input;
  }

  private candidatesFor(role: Role, after: Pipeline): Candidates[] {
    return searchSpace(role, this.layoutAfter(after), this.maxBytes, this.constraints);
  }

  /** Appends a candidate to a pipeline. Gives undefined if the method's plan refuses it. */
  private async extended(
    before: Pipeline,
    { method: name, options: all, proxy, trains }: Candidates,
    index: number,
  ): Promise<Pipeline | undefined> {
    const { position, runtime, isOffloaded } = this.constraints;
    const method = methodIn(COMPRESSING, name);
    const input = this.layoutAfter(before);
    const options = all[index];
    // Hundreds of plans of a large model would keep a worker from renewing its lease.
    await setImmediate();
    try {
      const isFirst = position.isFirst && before === EMPTY;
      const plan = await method.plan(
        input,
        withDefaults(method, options),
        {},
        { ...position, isFirst },
      );
      const isBuilt =
        runtime === "loader" ||
        !plan.unevenness ||
        (runtime === "vllm" && EXPORTS.vllm.holds?.(plan, plan.layout));
      if ((isOffloaded && plan.wholeModel) || !isBuilt) return undefined;
      return {
        stages: [...before.stages, { method: name, options, proxy, trains }],
        plans: [...before.plans, { input, plan }],
      };
    } catch (error) {
      if (error instanceof InputError) return undefined;
      throw error;
    }
  }

  private async ifFitting(pipeline: Pipeline | undefined): Promise<Pipeline | undefined> {
    if (!pipeline) return undefined;
    const layout = this.layoutAfter(pipeline);
    // Headers and exports are slow to plan, and could only add to the tensors' bytes.
    const bytes =
      tensorBytes(layout) <= this.maxBytes ? await bytesFor(layout, this.constraints) : undefined;
    if (bytes !== undefined && bytes <= this.maxBytes) return pipeline;
    this.passedOver.push(layout);
    return undefined;
  }

  /** The least size of the results that did not fit, or Infinity if the runtime loads none. */
  async leastBytes(): Promise<number> {
    const bounded = this.passedOver.map((layout) => ({ layout, bound: tensorBytes(layout) }));
    let least = Infinity;
    for (const { layout, bound } of bounded.sort((a, b) => a.bound - b.bound)) {
      if (bound >= least) break;
      least = Math.min(least, (await bytesFor(layout, this.constraints)) ?? Infinity);
    }
    return least;
  }

  /** Why the runtime's export refused the likeliest pipeline, if it did. */
  async refusal(): Promise<string | undefined> {
    const { runtime, position, tensorParallel } = this.constraints;
    const [format, layout] = [EXPORT_FOR[runtime], this.passedOver.at(0)];
    return format && layout && refusalOf(format, layout, position.parent, { tensorParallel });
  }

  /** Adds the mildest candidate that fits. */
  private async fitted(before: Pipeline, candidates: Candidates): Promise<Pipeline | undefined> {
    const at = async (index: number) =>
      this.ifFitting(await this.extended(before, candidates, index));
    if (candidates.options.length <= MOST_SCANNED) {
      for (const index of candidates.options.keys()) {
        const pipeline = await at(index);
        if (pipeline) return pipeline;
      }
      return undefined;
    }
    let [low, high] = [0, candidates.options.length - 1];
    let best = await at(high);
    while (best && low < high) {
      const middle = (low + high) >> 1;
      const pipeline = await at(middle);
      if (pipeline) [best, high] = [pipeline, middle];
      else low = middle + 1;
    }
    return best;
  }

  /**
   * Gives the quick quantizations that may fit. Trying the smallest first spares planning the others
   * for a budget that none meets. An export's least size needs them all.
   */
  private async quickQuantizations(before: Pipeline): Promise<Candidates[]> {
    const lists = this.candidatesFor("quantizes", before).filter(({ isSlow }) => !isSlow);
    if (EXPORT_FOR[this.constraints.runtime]) return lists;
    for (const list of lists.filter(({ isSmallest }) => isSmallest)) {
      const smallest = await this.extended(before, list, list.options.length - 1);
      const layout = smallest && this.layoutAfter(smallest);
      if (!layout || tensorBytes(layout) <= this.maxBytes) return lists;
      this.passedOver.push(layout);
    }
    return [];
  }

  /** Adds the likeliest quantization that fits, if any does. */
  private async quantized(before: Pipeline | undefined): Promise<Pipeline | undefined> {
    if (!before) return undefined;
    for (const candidates of await this.quickQuantizations(before)) {
      const pipeline = await this.fitted(before, candidates);
      if (pipeline) return pipeline;
    }
    return undefined;
  }

  /** Gives the most aggressive candidate that its method's plan accepts. */
  private async deepest(candidates: Candidates): Promise<Pipeline | undefined> {
    for (const index of [...candidates.options.keys()].reverse()) {
      const pipeline = await this.extended(EMPTY, candidates, index);
      if (pipeline) return pipeline;
    }
    return undefined;
  }

  private async *reducedAndQuantized(candidates: Candidates): AsyncGenerator<Pipeline> {
    // This refuses a budget that nothing fits without planning every candidate.
    if (!(await this.quantized(await this.deepest(candidates)))) return;
    let first: number | undefined;
    for (const index of candidates.options.keys()) {
      if (first !== undefined && !REDUCTIONS_TRIED.includes(index - first)) continue;
      const pipeline = await this.quantized(await this.extended(EMPTY, candidates, index));
      if (!pipeline) continue;
      first ??= index;
      yield pipeline;
    }
  }

  private async *alone(lists: readonly Candidates[]): AsyncGenerator<Pipeline> {
    for (const candidates of lists) {
      const pipeline = await this.fitted(EMPTY, candidates);
      if (pipeline) yield pipeline;
    }
  }

  private async *inOrder(): AsyncGenerator<Pipeline> {
    const [quantizing, reducing] = [
      this.candidatesFor("quantizes", EMPTY),
      this.candidatesFor("reduces", EMPTY),
    ];
    yield* this.alone(await this.quickQuantizations(EMPTY));
    for (const candidates of reducing) yield* this.reducedAndQuantized(candidates);
    yield* this.alone(quantizing.filter(({ isSlow }) => isSlow));
    yield* this.alone(reducing);
  }

  /**
   * Yields the pipelines, the likeliest to win first. Each is planned only when it is asked for.
   */
  async *all(): AsyncGenerator<Pipeline> {
    const seen = new Set<string>();
    for await (const pipeline of this.inOrder()) {
      const key = JSON.stringify(pipeline.stages);
      if (!seen.has(key)) yield pipeline;
      seen.add(key);
    }
  }

  async first(): Promise<Pipeline | undefined> {
    for await (const pipeline of this.all()) return pipeline;
    return undefined;
  }

  /** Adds recovery training, if the pipeline does not end in training and the result still fits. */
  async withRecovery(pipeline: Pipeline): Promise<Pipeline> {
    for (const candidates of pipeline.stages.at(-1)?.trains
      ? []
      : this.candidatesFor("recovers", pipeline)) {
      const extended = await this.fitted(pipeline, candidates);
      if (extended) return extended;
    }
    return pipeline;
  }
}
