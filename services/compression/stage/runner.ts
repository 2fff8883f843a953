/** Runs stages, for a worker, for `auto` and for tests alike. A stage is a function of its inputs, and is cached by them. */
import { mkdtemp, rm } from "node:fs/promises";
import { join } from "node:path";
import { type Chart, ChartBook } from "../charts";
import { Checkpoint } from "../checkpoint/checkpoint";
import { saveCheckpoint, writeJson } from "../checkpoint/save-checkpoint";
import type { DataRole } from "../data/roles";
import { median } from "../numbers";
import type { Progress } from "../progress";
import { awaitValues } from "../records";
import type { Session } from "../tensor/session";
import {
  type Method,
  type Review,
  type Stage,
  type StagePlan,
  type StageResult,
  type StageSpec,
  withDefaults,
} from "./method";
import type { Peers, ShareWork } from "./peers";
import type { Savepoints } from "./savepoints";
import type { CacheKey, StageData, StageStore } from "./store";

/** Part of the cache key: raise it when the same result would be saved in other files. */
const SAVING_VERSION = 4;
/** Takes that version's place in the key of saved state, which does not depend on how results are saved. */
const STATE_VERSION = 2;
/** The share of a stage's progress at which its result is stored and its review starts. */
const REVIEW_START = 0.97;

/** What a method that runs stages of its own, as `auto` does, may take in place of a `Stage`. */
export interface StageWithRunner extends Stage {
  runner: StageRunner;
  inputId: string;
}

/** A `Method`, or one that needs the runner. */
export interface Runnable extends Omit<
  Method,
  "run" | "assist" | "review" | "describe" | "dependsOnWorker"
> {
  dependsOnWorker?(options: object): boolean;
  run(stage: StageWithRunner, options: object): Promise<StageResult>;
  assist?(stage: StageWithRunner, options: object, setup: unknown): Promise<ShareWork>;
  review?(review: Review, options: object): Promise<Record<string, unknown>>;
  describe?(options: object, details: object): string;
}

/** What all the stages of one job have in common. */
export interface JobInputs {
  store: StageStore;
  data: StageData;
  /** The id of the original model. */
  parent: string;
  seed: number;
  /** What sets this worker's timings and choices apart from another's. */
  worker?: { device: string; threads: number; isOffloaded: boolean };
}

/** One planned stage. Models and other sources are the store's ids. */
export interface StageRequest extends Pick<StagePlan<object>, "options" | "data" | "usesParent"> {
  method: Runnable;
  input: string;
  /** The sources' ids, by the option that names each. */
  sources?: Readonly<Record<string, string>>;
  /** A trial has this. It reads only this many samples, and stores only its checkpoint. */
  trial?: { samples: Partial<Record<DataRole, number>>; label: string };
}

/** Where a stage runs. */
export interface Execution {
  /** A cached stage never calls this, and so never waits for the sidecar. */
  inSession: <T>(work: (session: Session) => Promise<T>) => Promise<T>;
  progress: Progress;
  /** Gives the savepoints of the work with this key. */
  savepoints?: (key: object) => Savepoints | undefined;
  peers?: Peers;
}

/** What a stage said and cost. It is JSON. */
export interface StageRecord {
  details: Record<string, unknown>;
  warnings: string[];
  charts: Chart[];
  seconds: number;
  /** The median time of a training step, or 0 if the stage did not train. */
  trainingStepSeconds: number;
}

export interface StoredStage extends StageRecord {
  /** The artifacts' ids, by kind. */
  artifacts: Record<string, string> & { checkpoint: string };
}

interface SavedStage {
  session: Session;
  result: StageResult;
  folder: string;
}

export class StageRunner {
  constructor(readonly job: JobInputs) {}

  /** Plans a stage that no recipe has planned. `given` may leave out defaults. */
  async plan(
    method: Runnable,
    given: object,
    inputs: Pick<StageRequest, "input" | "sources" | "trial">,
    next?: StageSpec,
  ): Promise<StageRequest & { plan: StagePlan<object> }> {
    const { store, parent } = this.job;
    const { layout } = await store.checkpointOf(inputs.input);
    const position = {
      isFirst: inputs.input === parent,
      next,
      parent: await store.folderOf(parent),
    };
    const sources = await awaitValues(inputs.sources ?? {}, (id) => store.folderOf(id));
    const plan = await method.plan(layout, withDefaults(method, given), sources, position);
    const { options, data, usesParent } = plan;
    return { ...inputs, method, options, data, usesParent, plan };
  }

  /** Everything that a stage's result depends on, by content. */
  async keyOf({
    method,
    options,
    input,
    sources = {},
    data,
    usesParent,
    trial,
  }: StageRequest): Promise<CacheKey> {
    const { store, seed, parent, worker } = this.job;
    return {
      work: "stage",
      format: SAVING_VERSION,
      method: method.name,
      version: method.version,
      options: { ...options, ...(await awaitValues(sources, (id) => store.digestOf(id))) },
      seed,
      input: await store.digestOf(input),
      parent: usesParent ? await store.digestOf(parent) : null,
      data: await Promise.all(data.map(async (role) => [role, await this.job.data.keyOf(role)])),
      ...(trial && { samples: trial.samples }),
      ...(method.dependsOnWorker?.(options) && { worker }),
    };
  }

  /** Runs a stage and stores its result, unless the cache has it. */
  async run(
    request: StageRequest,
    execution: Execution,
  ): Promise<StoredStage & { cached: boolean }> {
    const { value, cached } = await this.job.store.remember(
      await this.keyOf(request),
      () => this.saved(request, execution, (saved) => this.publish(request, saved)),
      ({ artifacts }) => Object.values(artifacts),
    );
    if (cached) value.charts.forEach(execution.progress.draw);
    return { ...value, cached };
  }

  /** Runs a stage whose result is only measured. Its files last as long as `measure` does. */
  async runUnstored<T>(
    request: StageRequest,
    execution: Execution,
    measure: (result: Checkpoint) => Promise<T>,
  ): Promise<StageRecord & { measured: T }> {
    const folder = await this.job.store.newFolder();
    try {
      const record = await this.saved(request, execution, () => Promise.resolve({}), folder);
      return { ...record, measured: await measure(await Checkpoint.open(folder)) };
    } finally {
      await rm(folder, { recursive: true, force: true });
    }
  }

  /** Runs a stage, and saves nothing. The result's tensors last as long as the session and `scratch`. */
  async runUnsaved(
    request: StageRequest,
    session: Session,
    { progress, savepoints, peers }: Omit<Execution, "inSession">,
    scratch: string,
  ): Promise<Omit<StageRecord, "seconds"> & { result: StageResult }> {
    const warnings: string[] = [];
    const book = new ChartBook();
    const stepEnds: number[] = [];
    // Any worker may go on from saved state.
    const stateKey = { ...(await this.keyOf(request)), worker: undefined, format: STATE_VERSION };
    const stage: StageWithRunner = {
      ...(await this.open(request, session, scratch)),
      progress: progress
        .copiedTo((chart) => book.add(chart))
        .watchedBy(({ step }) => step && stepEnds.push(performance.now() / 1000)),
      warn: (message) => warnings.push(message),
      savepoints: savepoints?.(stateKey),
      peers,
    };
    const result = await request.method.run(stage, request.options);
    const stepSeconds = stepEnds.slice(1).map((end, at) => end - stepEnds[at]);
    const trainingStepSeconds = stepSeconds.length > 0 ? median(stepSeconds) : 0;
    return { result, details: result.details, warnings, charts: book.charts, trainingStepSeconds };
  }

  /** Gives the method's figures on held-out text. They are cached apart, so other text does not repeat the stage. */
  async review(
    request: StageRequest,
    { artifacts }: StoredStage,
    { inSession, progress }: Execution,
  ): Promise<Record<string, unknown>> {
    const { store, data } = this.job;
    if (!request.method.review) return {};
    const key = {
      work: "review",
      stageKey: await this.keyOf(request),
      data: await data.keyOf("evaluation"),
    };
    const { value } = await store.remember(key, () =>
      inSession(async (session) => {
        progress.part(REVIEW_START, 1, "checking on held-out text");
        const stage = await this.open(request, session, await store.newFolder());
        const review: Review = {
          ...stage,
          result: await store.checkpointOf(artifacts.checkpoint),
          artifacts: await awaitValues(artifacts, (id) => store.folderOf(id)),
          heldOut: await stage.samples("evaluation"),
        };
        return request.method.review?.(review, request.options);
      }),
    );
    return value ?? {};
  }

  /** Gets ready to do shares of a stage that a peer runs. `setup` is what that peer sent. */
  async assist(
    request: StageRequest,
    session: Session,
    progress: Progress,
    setup: unknown,
  ): Promise<ShareWork | undefined> {
    const opened = await this.open(request, session, await this.job.store.newFolder());
    // The stage's own worker meets the same warnings.
    return request.method.assist?.({ ...opened, progress, warn() {} }, request.options, setup);
  }

  private async open(
    { input: inputId, sources = {}, trial }: StageRequest,
    session: Session,
    scratch: string,
  ): Promise<Omit<StageWithRunner, "progress" | "warn">> {
    const { store, data, parent, seed } = this.job;
    const input = await store.checkpointOf(inputId);
    return {
      runner: this,
      inputId,
      session,
      input,
      parent: await store.checkpointOf(parent),
      sources: await awaitValues(sources, (id) => store.folderOf(id)),
      pathOf: (option) => store.pathOf(sources[option]),
      seed,
      validation: data.validation,
      newFolder: () => mkdtemp(join(scratch, "work-")),
      samples: async (role, length) =>
        (await data.samples(role, session, input, length)).slice(0, trial?.samples[role]),
      intermediates: {
        async save(from, revision, label) {
          const folder = await store.newFolder();
          await saveCheckpoint(session, from, revision, folder);
          return store.publish(folder, { kind: "intermediate", label, madeFrom: inputId });
        },
        open: (id) => store.checkpointOf(id),
      },
      async remember(name, role, measure) {
        const key = {
          work: name,
          model: await store.digestOf(inputId),
          data: await data.keyOf(role),
          ...(trial && { samples: trial.samples[role] }),
        };
        return (await store.remember(key, measure)).value;
      },
    };
  }

  /** Runs a stage and saves its checkpoint in a folder. `keep` is called while the result's tensors last. */
  private saved<Kept extends object>(
    request: StageRequest,
    execution: Execution,
    keep: (saved: SavedStage) => Promise<Kept>,
    target?: string,
  ): Promise<StageRecord & Kept> {
    const { store } = this.job;
    // A stage that reads no data does its arithmetic while its result is saved.
    const savingStart = request.data.length > 0 ? 0.95 : 0.05;
    return execution.inSession(async (session) => {
      const started = performance.now();
      const [scratch, folder] = [await store.newFolder(), target ?? (await store.newFolder())];
      try {
        const progress = execution.progress.part(0, savingStart);
        const { result, ...record } = await this.runUnsaved(
          request,
          session,
          { ...execution, progress },
          scratch,
        );
        const saving = execution.progress.part(savingStart, REVIEW_START, "saving");
        const input = await store.checkpointOf(request.input);
        await saveCheckpoint(session, input, result, folder, undefined, saving);
        const kept = await keep({ session, result, folder });
        return { ...record, ...kept, seconds: (performance.now() - started) / 1000 };
      } finally {
        await rm(scratch, { recursive: true, force: true });
      }
    });
  }

  private async publish(
    { method, input, trial }: StageRequest,
    { session, result, folder }: SavedStage,
  ): Promise<Pick<StoredStage, "artifacts">> {
    const { store } = this.job;
    const about = { label: trial?.label ?? `after ${method.name}`, madeFrom: input };
    const artifacts: StoredStage["artifacts"] = {
      checkpoint: await store.publish(folder, {
        ...about,
        kind: trial ? "intermediate" : "checkpoint",
      }),
    };
    for (const side of trial ? [] : (result.artifacts ?? [])) {
      const { kind, files = {} } = side;
      const own = await store.newFolder();
      for (const [path, value] of Object.entries(files)) await writeJson(join(own, path), value);
      await side.write?.(session, own);
      artifacts[kind] = await store.publish(own, { ...about, kind });
    }
    return { artifacts };
  }
}
