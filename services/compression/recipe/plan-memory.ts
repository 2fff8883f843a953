/** Predicts each step's peak memory from shapes. `npm run bench:memory` holds it to measurements. */
import { isAutoPlan } from "../auto";
import type { DataRole } from "../data/roles";
import { TOKENS_PER_SLICE } from "../inference/score-in-slices";
import { cacheBytesPerText, textsAtOnce } from "../inference/written-text";
import type { Layout } from "../model/layout";
import { largest, product, sum } from "../numbers";
import type { StagePlan } from "../stage/method";
import {
  ANCHOR_BYTES,
  MICRO_BATCH_GROUP_BYTES,
  REFERENCE_BYTES,
} from "../tensor/generated/constants";
import { TOKENS_PER_BATCH } from "../tensor/sample";

import { Footprint } from "./footprint";
import type { DataPlan } from "./plan-data";

/** Node, Python and PyTorch take this much once they have run a model. */
export const RUNTIME_BYTES = 6.8e8;
/** The allocator keeps this much after small tensors have been freed. */
const SLACK_BYTES = 7e7;
const CHARACTERS_PER_TOKEN = 4;

/** The peak of a worker and its sidecar together. */
export interface StepMemory {
  /** The peak with the step's models in memory. */
  whole: number;
  /** The peak with layer-wise offloading. It is absent if the step cannot be offloaded. */
  paged?: number;
  /** A group of ranks that trains a whole model needs `fixed + divided / ranks` in each. */
  sharded?: { fixed: number; divided: number };
  /** A bound on what each further token in a batch adds. */
  perToken?: number;
}

export interface PlannedWork {
  parent: Layout;
  stages: readonly { input: Layout; plan: StagePlan<unknown> }[];
  result: Layout;
  data: DataPlan["roles"];
  hasTasks: boolean;
}

interface Tokens {
  all: number;
  inBatch: number;
}

function tokensOf(data: DataPlan["roles"], role: DataRole, samplesAtOnce = Infinity): Tokens {
  const planned = data[role];
  if (!planned) return { all: 0, inBatch: 0 };
  const { samples, start, end, expected } = planned;
  const [length, longest] = [expected?.mean, expected?.longest].map((tokens = Infinity) =>
    Math.min(tokens, planned.length),
  );
  // A source's size is in records or in characters. A file of very many records is taken for text.
  const available = Math.max(
    (end - start) / CHARACTERS_PER_TOKEN,
    Math.min((end - start) * length, TOKENS_PER_SLICE),
  );
  const all = samples === "all" ? available : samples * length;
  return {
    all,
    inBatch: Math.min(
      (all / length) * longest,
      samplesAtOnce * longest,
      Math.max(longest, TOKENS_PER_BATCH),
    ),
  };
}

/** Observers copy a block's activations into FP32, and a scorer keeps each candidate's last states. */
function perTokenOfPass(model: Footprint, candidates: number): number {
  return 6 * model.activations + candidates * model.state;
}

function prepareMemory(parent: Footprint, data: DataPlan["roles"]): StepMemory {
  const writings = Object.values(data).flatMap(({ writing }) => writing ?? []);
  const kvCache = largest(
    writings,
    (one) => textsAtOnce(parent.layout, one) * cacheBytesPerText(parent.layout, one.length),
  );
  return {
    whole: parent.weights + Math.max(parent.loading, kvCache),
    paged: Math.max(parent.block, parent.embeddingsAndHead) + kvCache,
  };
}

/** Training that recomputes its blocks keeps each block's input, and one block's activations. */
function keptByRecomputing(input: Footprint): number {
  return input.layout.architecture.blocks.length * input.state + 3 * input.activations;
}

/** The weights of the student and of any teacher: the projections, and the rest. */
function weightsInTraining(
  parent: Footprint,
  input: Footprint,
  { usesParent, lowMemory }: StagePlan<unknown>,
): { projections: number; others: number } {
  const models = [...new Set(usesParent ? [input, parent] : [input])];
  // Low-memory training reads projections from their files. Only a GPU holds the teacher's.
  const teachers = usesParent && parent.device === "gpu" ? [parent] : [];
  return {
    projections: sum((lowMemory ? teachers : models).map((one) => one.weights - one.unprojected)),
    others: sum(models.map((one) => one.unprojected)),
  };
}

function trainingMemory(
  parent: Footprint,
  input: Footprint,
  plan: StagePlan<unknown>,
  data: DataPlan["roles"],
): StepMemory {
  const { training } = data;
  const own = training && {
    training: { ...training, length: plan.trainingLength ?? training.length },
  };
  // A stage that takes gradients but no training steps takes them on its calibration data.
  const role = plan.samplesPerStep ? "training" : "calibration";
  const { inBatch } = tokensOf({ ...data, ...own }, role, plan.samplesPerStep);
  const { projections, others } = weightsInTraining(parent, input, plan);
  const { workingBytes = 0, lowMemory } = plan;
  const recomputing =
    others + inBatch * keptByRecomputing(input) + Math.max(parent.block, 4 * input.logits(inBatch));
  const sharded = {
    fixed: recomputing + (plan.sharded?.workingBytes ?? workingBytes),
    divided: projections + (plan.sharded?.frozenBytes ?? 0),
  };
  if (lowMemory) {
    const whole = projections + workingBytes + recomputing;
    return { whole, sharded, perToken: keptByRecomputing(input) };
  }
  const perToken = 2 * input.layout.architecture.blocks.length * input.activations;
  const working = workingBytes + inBatch * perToken + 4 * input.logits(inBatch);
  return { whole: projections + others + Math.max(working, input.loading), sharded, perToken };
}

function blockwiseMemory(
  parent: Footprint,
  input: Footprint,
  plan: StagePlan<unknown>,
  data: DataPlan["roles"],
): StepMemory {
  const { all, inBatch } = tokensOf(data, "calibration", plan.samplesPerStep);
  const working =
    (plan.workingBytes ?? 0) + 2 * all * input.state + 3 * inBatch * input.activations;
  const teacher = parent !== input ? parent.weights : 0;
  return {
    whole: input.weights + teacher + Math.max(working, input.loading),
    paged: Math.max(input.block + working, parent.block, parent.embeddingsAndHead),
  };
}

function scoringMemory(
  input: Footprint,
  plan: StagePlan<unknown>,
  data: DataPlan["roles"],
): StepMemory {
  const [calibration, search] = [tokensOf(data, "calibration"), tokensOf(data, "search")];
  const candidates = plan.candidatesAtOnce ?? 1;
  const calibrating = 2 * calibration.inBatch * input.activations;
  const reference = Math.min(search.all * input.state, REFERENCE_BYTES);
  const passing = search.inBatch * input.activations;
  const anchor = Math.min(
    2 * input.layout.architecture.blocks.length * search.all * input.state,
    ANCHOR_BYTES,
  );
  const searching =
    reference +
    (candidates > 1 ? anchor : 0) +
    candidates * search.inBatch * input.state +
    Math.max(passing, 2 * input.logits(search.inBatch));
  const groupBytes = (tokens: number): number =>
    Math.min(tokens * input.state, MICRO_BATCH_GROUP_BYTES);
  const inBlock = Math.max(
    calibrating + groupBytes(calibration.all),
    passing + reference + 2 * groupBytes(candidates * search.all),
  );
  return {
    whole: input.weights + Math.max(input.loading, calibrating, searching),
    paged: Math.max(
      input.block + inBlock,
      input.embeddingsAndHead + reference + 2 * input.logits(search.inBatch),
    ),
  };
}

/** Predicts a sequential pass through the blocks, and any search before it. */
function sequentialPassMemory(
  parent: Footprint,
  input: Footprint,
  plan: StagePlan<unknown>,
  data: DataPlan["roles"],
): StepMemory {
  const { all, inBatch } = tokensOf(data, "calibration");
  const working = (plan.workingBytes ?? 0) + all * input.state + 2 * inBatch * input.activations;
  const searching = plan.candidatesAtOnce
    ? scoringMemory(input, plan, { search: data.calibration })
    : undefined;
  const teacher = plan.usesParent && parent !== input ? parent.weights : 0;
  return {
    whole:
      teacher + Math.max(input.weights + Math.max(working, input.loading), searching?.whole ?? 0),
    paged: Math.max(input.block + working, input.embeddingsAndHead, searching?.paged ?? 0),
  };
}

function stageMemory(
  parent: Footprint,
  input: Footprint,
  plan: StagePlan<unknown>,
  data: DataPlan["roles"],
): StepMemory {
  if (plan.wholeModel) return trainingMemory(parent, input, plan, data);
  if (plan.samplesPerStep) return blockwiseMemory(parent, input, plan, data);
  if (plan.workingBytes) return sequentialPassMemory(parent, input, plan, data);
  if (plan.data.length > 0) return scoringMemory(input, plan, data);
  // The stage loads no model, and holds a stored weight or two as it saves.
  const saving = 2 * largest(input.layout.entries.values(), ({ shape }) => product(shape));
  return { whole: saving, paged: saving };
}

function evaluationMemory(
  parent: Footprint,
  result: Footprint,
  { data, hasTasks }: PlannedWork,
): StepMemory {
  const { all, inBatch } = hasTasks
    ? { all: Infinity, inBatch: TOKENS_PER_BATCH }
    : tokensOf(data, "evaluation");
  const models = [...new Set([parent, result])];
  const states = 2 * Math.min(all, TOKENS_PER_SLICE) * parent.state;
  const [passing, logits] = [inBatch * parent.activations, 2 * parent.logits(inBatch)];
  const weights = sum(models.map((model) => model.weights));
  return {
    perToken: perTokenOfPass(parent, models.length),
    // The result is loaded first.
    whole: Math.max(
      result.weights + result.loading,
      weights + Math.max(parent.loading, states / 2 + Math.max(passing, logits)),
    ),
    paged:
      states +
      Math.max(
        parent.block + passing,
        parent.embeddingsAndHead + (models.length - 1) * result.embedding + logits,
      ),
  };
}

/** Gives each step's peak: preparation, each stage, and evaluation. */
export function planMemory(work: PlannedWork, device: Footprint["device"]): StepMemory[] {
  // A CPU runs a model in FP32, and a GPU as it is stored.
  const { dtype } = work.parent.entry(work.parent.architecture.embedding);
  const bytesPerValue = device === "cpu" || dtype === "F32" ? 4 : 2;
  const known = new Map<Layout, Footprint>();
  function footprintOf(layout: Layout): Footprint {
    const footprint = known.get(layout) ?? new Footprint(layout, bytesPerValue, device);
    known.set(layout, footprint);
    return footprint;
  }
  const parent = footprintOf(work.parent);
  function ofStage({ input, plan }: PlannedWork["stages"][number]): StepMemory {
    if (isAutoPlan(plan)) return largestOf(plan.tries);
    const candidates = plan.candidatesAtOnce ?? 1;
    const own = {
      perToken: perTokenOfPass(footprintOf(input), candidates),
      ...stageMemory(parent, footprintOf(input), plan, work.data),
    };
    if (!plan.comparesModels) return own;
    const review = evaluationMemory(footprintOf(input), footprintOf(plan.layout), work);
    const paged = own.paged && Math.max(own.paged, review.paged ?? 0);
    const sharded = own.sharded && {
      ...own.sharded,
      fixed: Math.max(own.sharded.fixed, review.paged ?? 0),
    };
    return { ...own, whole: Math.max(own.whole, review.whole), paged, sharded };
  }
  /**
   * Each trial is scored beside the original model. Under offloading, stages that need the whole
   * model are skipped.
   */
  function largestOf(tries: PlannedWork["stages"]): StepMemory {
    const all = tries.flatMap((one) => [
      ofStage(one),
      evaluationMemory(parent, footprintOf(one.plan.layout), work),
    ]);
    return {
      whole: largest(all, ({ whole }) => whole),
      paged: largest(all, ({ paged = 0 }) => paged),
      perToken: largest(all, ({ perToken = 0 }) => perToken),
    };
  }
  const steps = [
    prepareMemory(parent, work.data),
    ...work.stages.map(ofStage),
    evaluationMemory(parent, footprintOf(work.result), work),
  ];
  function inAll(bytes: number): number {
    // No worker's budget would hold such a job, so it would wait for ever.
    if (!Number.isFinite(bytes)) throw new Error(`A step's memory is planned as ${bytes} bytes.`);
    return Math.round(RUNTIME_BYTES + Math.min(bytes, SLACK_BYTES) + bytes);
  }
  return steps.map(({ whole, paged, sharded, perToken }) => ({
    perToken,
    sharded: sharded && { ...sharded, fixed: inAll(sharded.fixed) },
    whole: inAll(whole),
    paged: paged === undefined ? undefined : inAll(paged),
  }));
}
