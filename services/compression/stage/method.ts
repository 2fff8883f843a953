import type { Static, TObject } from "@sinclair/typebox";
import { Value } from "@sinclair/typebox/value";
import type { Checkpoint, Revision } from "../checkpoint/checkpoint";
import type { DataRole } from "../data/roles";
import type { Layout } from "../model/layout";
import type { Progress } from "../progress";
import type { Folder } from "../sources/folder";
import type { Sample } from "../tensor/sample";
import type { Session } from "../tensor/session";
import type { Tensor } from "../tensor/tensor";
import type { Peers, ShareWork } from "./peers";
import type { Savepoints } from "./savepoints";

/** A stage as a recipe gives it. */
export interface StageSpec extends Record<string, unknown> {
  method: string;
}

/** The folders that a stage's options name, by option. */
export type Sources = Readonly<Partial<Record<string, Folder>>>;

export interface StagePlan<Options> {
  /**
   * The options, with the model-dependent defaults filled in. Planning them again changes nothing.
   */
  options: Options;
  /** The result's layout or, where a search decides it, one of the same size. */
  layout: Layout;
  /** The data that `run` reads. Nothing else of the recipe's data enters its cache key. */
  data: readonly DataRole[];
  /** Whether `run` uses the original model. */
  usesParent?: boolean;
  /** How many samples training will draw. */
  trainingSamples?: number;
  /** The training samples' sequence length, if it is not the training data's own. */
  trainingLength?: number;
  /**
   * The batch size of a training step. Without `wholeModel`, the stage trains each block on
   * calibration data.
   */
  samplesPerStep?: number;
  /** The memory that the stage needs beside its models and their activations. */
  workingBytes?: number;
  /**
   * Whether the stage trains with its models' projections left in their files, and recomputes each
   * block.
   */
  lowMemory?: boolean;
  /** The most candidates that the stage scores in one call. */
  candidatesAtOnce?: number;
  /** If the stage cannot be offloaded, this tells users how to avoid needing the whole model. */
  wholeModel?: string;
  /** For a stage that calls `Session.freeze`: the bytes that it freezes, and its other working bytes. */
  sharded?: { frozenBytes: number; workingBytes: number };
  /** If the stage may leave layers of different sizes, this tells users how to get equal ones. */
  unevenness?: string;
  /** Whether that unevenness is only in the widths of dense MLPs, which some exports can hold. */
  onlyWidthsDiffer?: boolean;
  /**
   * Given if that unevenness is only in MLPs' widths, experts and top-k. A width then differs from
   * the planned one by a multiple of this, which is 0 if the widths are as planned.
   */
  widthStep?: number;
  /** Whether the stage's `review` holds the result in memory beside another model. */
  comparesModels?: boolean;
  /**
   * Whether the stage adds tuning that the original model lacks, so that distance from it is no
   * damage.
   */
  addsTuning?: boolean;
  /** Whether the stage saves time and no bytes, so that an unchanged size needs no warning. */
  keepsSize?: boolean;
  /**
   * Whether the input's weights stay unchanged under the adapters, so that an export can name its
   * base.
   */
  onlyAddsAdapters?: boolean;
  warnings?: readonly string[];
}

/** Where a stage stands in its recipe. */
export interface Position {
  isFirst: boolean;
  /** Whether the recipe gives calibration data, and does not leave the model to write it. */
  hasData?: boolean;
  /** The recipe's, if it gives one. */
  tensorParallel?: number;
  /** The next stage, with its schema's defaults. */
  next?: StageSpec;
  /** The files of the recipe's model. */
  parent: Folder;
}

/** Files that a stage stores beside its checkpoint. */
export interface SideArtifact {
  kind: "mask" | "adapter" | "residual-blocks";
  /** JSON values, by file name. */
  files?: Readonly<Record<string, unknown>>;
  /** Adds the files that hold tensors. */
  write?(session: Session, folder: string): Promise<void>;
}

/** Models on the way to a stage's result, which its peers and its later attempts can open too. */
export interface Intermediates {
  /** Saves one and gives its id. `label` tells users what it is. */
  save(from: Checkpoint, revision: Revision, label: string): Promise<string>;
  open(id: string): Promise<Checkpoint>;
}

export interface Stage {
  session: Session;
  /** The previous stage's result. For the first stage, it is `parent`, the original model. */
  input: Checkpoint;
  parent: Checkpoint;
  sources: Sources;
  /** The folder on this machine of the model or the adapter that an option names. */
  pathOf(option: string): Promise<string>;
  seed: number;
  /** Reports progress, and takes the stage's charts through `draw`. */
  progress: Progress;
  /** Gives a role's samples. `length` overrides the role's sequence length. */
  samples(role: DataRole, length?: number): Promise<readonly Sample[]>;
  /** Training is judged on these, if they are given, and no training sample is held out. */
  validation?: readonly Sample[];
  warn(message: string): void;
  /**
   * Makes a folder for data too large to hold in memory. It lasts until the result has been saved.
   */
  newFolder: () => Promise<string>;
  intermediates: Intermediates;
  /**
   * Shares a measurement of `input` on one role's data between jobs. `name` stands for all else
   * that it depends on, and the value must be JSON.
   */
  remember<T>(name: string, role: DataRole, measure: () => Promise<T>): Promise<T>;
  /** Savepoints are absent if no other worker could resume the stage. */
  savepoints?: Savepoints;
  /** Peers are absent if no other worker could share the work. */
  peers?: Peers;
}

export interface StageResult extends Revision {
  /** The details go into the report. */
  details: Record<string, unknown>;
  artifacts?: readonly SideArtifact[];
}

/** A finished stage, with the held-out data that its `run` must never see. */
export interface Review extends Pick<Stage, "session" | "input" | "parent" | "pathOf"> {
  result: Checkpoint;
  artifacts: Readonly<Partial<Record<SideArtifact["kind"], Folder>>>;
  heldOut: readonly Sample[];
}

export interface Method<Schema extends TObject = TObject, Options = Static<Schema>> {
  name: string;
  /** Part of the cache key: raise it when the same inputs would give another result. */
  version: number;
  summary: string;
  options: Schema;
  /** The options that a form shows before it is asked for more. By default, all. */
  mainOptions?: readonly string[];
  /** Whether the result depends on the worker, so that workers of another kind must not reuse it. */
  dependsOnWorker?(options: Options): boolean;
  /** Plans the stage from shapes alone, and throws InputError for what cannot be done. */
  plan(
    input: Layout,
    options: Static<Schema>,
    sources: Sources,
    position: Position,
  ): StagePlan<Options> | Promise<StagePlan<Options>>;
  run(stage: Stage, options: Options): Promise<StageResult>;
  /** On a peer: gets ready for the shares that `run` hands to `stage.peers` with `setup`. */
  assist?(stage: Stage, options: Options, setup: unknown): Promise<ShareWork>;
  /** Gives more details for the report. */
  review?(review: Review, options: Options): Promise<Record<string, unknown>>;
  /**
   * Tells users what the stage did, in a plain sentence or two that start with a verb in the past
   * tense. `details` has those of `run` and of `review`, but a trial of `auto` has no review.
   */
  describe?(options: Options, details: object): string;
  /** The matrix by which `run` multiplied the residual stream, if it rotated it. */
  rotation?(options: Options, hiddenSize: number, seed: number): Tensor | undefined;
}

export function describeStage(
  method: Pick<Method<TObject, object>, "name" | "summary" | "options" | "describe">,
  options: object,
  details: { isTrainingKept?: unknown },
): string {
  const sentence = method.describe?.(withDefaults(method, options), details);
  const done = sentence ?? `Ran ${method.name}. ${method.summary}`;
  return details.isTrainingKept === false
    ? `${done} The training did not help on held-out samples, and was undone.`
    : done;
}

/** Fills in what a recipe leaves out, and what a job that an earlier release planned lacks. */
export function withDefaults(
  method: Pick<Method, "options">,
  given: object,
): Record<string, unknown> {
  return Value.Default(method.options, { ...given }) as Record<string, unknown>;
}

export function methodIn<One extends { name: string }>(methods: readonly One[], name: string): One {
  const method = methods.find((one) => one.name === name);
  if (!method) throw new Error(`This release has no method "${name}".`);
  return method;
}
