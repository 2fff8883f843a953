/** Runs a pipeline on one worker, and scores its result on text that the pipeline has not seen. */
import { isDeepStrictEqual } from "node:util";
import type { Chart } from "../charts";
import type { Checkpoint } from "../checkpoint/checkpoint";
import { InputError } from "../errors";
import { CLOSENESS, closenessOf, Scorer } from "../inference/scorer";
import { COMPRESSING } from "../methods";
import { Progress } from "../progress";
import { methodIn, type Stage, type StageSpec } from "../stage/method";
import type {
  Execution,
  StageRecord,
  StageRequest,
  StageWithRunner,
  StoredStage,
} from "../stage/runner";
import type { Sample } from "../tensor/sample";
import type { Session } from "../tensor/session";
import { bytesFor, type Constraints } from "./pipelines";

const VALIDATION_SAMPLES = 16;
/** A proxy trial reads this many samples of each role. */
export const PROXY_SAMPLES = 8;
export const TRIAL_ROLES = ["calibration", "search", "training"] as const;

export type Counts = Record<(typeof TRIAL_ROLES)[number], number>;

/** One run of a pipeline. It is JSON, so that peers can be sent it. */
export interface Trial {
  stages: StageSpec[];
  /** A proxy trial runs on little data. */
  isProxy: boolean;
  /** Whether a proxy trial's result is stored, as a full trial's always is. */
  isKept?: boolean;
  /** The most calibration and search samples that the trial reads, if time is short. */
  samples?: number;
  /** The trial is given up after so long. */
  seconds?: number;
}

interface Scores {
  kl: number;
  esap: number;
  bytes: number;
  /** What scoring took for each sample, which is about one forward pass. */
  passSeconds: number;
}

export interface Result extends Scores {
  /** Each stage has one record. */
  records: Omit<StageRecord, "charts">[];
  /** The id of the result's checkpoint, if that is stored. */
  checkpoint?: string;
}

/** A trial with no result says why. */
export type Outcome = { result: Result } | { failure: string };

/** How many samples of each role a pipeline may read: those that come before the validation samples. */
async function splitData(stage: Stage): Promise<{ validation: readonly Sample[]; counts: Counts }> {
  const [calibration, search, training] = [
    await stage.samples("calibration"),
    await stage.samples("search"),
    await stage.samples("training"),
  ];
  const isOwnText = [calibration, training].every(
    ([first]) => !isDeepStrictEqual(first, search[0]),
  );
  const held = Math.min(VALIDATION_SAMPLES, Math.ceil(training.length / 4));
  const validation = isOwnText ? search.slice(0, VALIDATION_SAMPLES) : training.slice(-held);
  const before = (samples: readonly Sample[]): number => {
    const at = training.length - held;
    return !isOwnText && at > 0 && isDeepStrictEqual(samples[at], validation[0])
      ? at
      : samples.length;
  };
  return {
    validation,
    counts: {
      calibration: before(calibration),
      search: before(search),
      training: before(training),
    },
  };
}

function recordOf({
  details,
  warnings,
  seconds,
  trainingStepSeconds,
}: StageRecord): Result["records"][number] {
  return { details, warnings, seconds, trainingStepSeconds };
}

export class Trials {
  /** The charts on show, by id, each with the stages of the trial that drew it last. */
  private readonly drawn = new Map<string, { chart: Chart; stages: StageSpec[] }>();

  private constructor(
    private readonly stage: StageWithRunner,
    private readonly constraints: Constraints,
    /** `key` stands for all that a score depends on, beside the model that is scored. */
    private readonly validation: { scorer: Scorer; samples: number; key: object },
    private readonly counts: Counts,
  ) {}

  static async open(stage: StageWithRunner, constraints: Constraints): Promise<Trials> {
    const { store, data, parent } = stage.runner.job;
    const { validation, counts } = await splitData(stage);
    const scorer = await Scorer.open(
      stage.session,
      await stage.parent.load(stage.session),
      validation,
    );
    const key = {
      parent: await store.digestOf(parent),
      data: await Promise.all(TRIAL_ROLES.map((role) => data.keyOf(role))),
      runtime: constraints.runtime,
    };
    return new Trials(stage, constraints, { scorer, samples: validation.length, key }, counts);
  }

  countsFor({ isProxy, samples = Infinity }: Trial): Counts {
    const { calibration, search, training } = this.counts;
    const most = isProxy ? PROXY_SAMPLES : samples;
    return {
      calibration: Math.min(calibration, most),
      search: Math.min(search, most),
      training: isProxy ? Math.min(training, most) : training,
    };
  }

  /** Plans the trial's stage that follows these stored ones. */
  private planNext(trial: Trial, earlier: readonly StoredStage[]): Promise<StageRequest> {
    const { method, ...options } = trial.stages[earlier.length];
    const names = trial.stages.slice(0, earlier.length + 1).map((spec) => spec.method);
    return this.stage.runner.plan(methodIn(COMPRESSING, method), options, {
      input: earlier.at(-1)?.artifacts.checkpoint ?? this.stage.inputId,
      trial: { samples: this.countsFor(trial), label: `tried ${names.join(", ")}` },
    });
  }

  /**
   * Runs the first `count` stages. Their results are shared with every pipeline that begins alike.
   */
  private async runStored(
    trial: Trial,
    count: number,
    execution: Execution,
  ): Promise<StoredStage[]> {
    const stored: StoredStage[] = [];
    while (stored.length < count)
      stored.push(await this.stage.runner.run(await this.planNext(trial, stored), execution));
    return stored;
  }

  private async score(session: Session, checkpoint: Checkpoint): Promise<Scores> {
    const started = performance.now();
    const [scores] = await session.nested(async (inner) =>
      this.validation.scorer.score(await checkpoint.load(inner), [[]], CLOSENESS),
    );
    const passSeconds = (performance.now() - started) / 1000 / this.validation.samples;
    const bytes = await bytesFor(checkpoint.layout, this.constraints);
    if (bytes === undefined) throw new InputError(`${this.constraints.runtime} cannot load it.`);
    if (!Number.isFinite(scores.kl.perToken)) throw new InputError("Its logits are not finite.");
    return { ...closenessOf(scores), bytes: Math.max(bytes, checkpoint.bytes), passSeconds };
  }

  private async runKept(trial: Trial, execution: Execution): Promise<Result> {
    const { store } = this.stage.runner.job;
    const stored = await this.runStored(trial, trial.stages.length, execution);
    const { checkpoint } = stored[stored.length - 1].artifacts;
    const key = {
      work: "trial",
      model: await store.digestOf(checkpoint),
      validation: this.validation.key,
    };
    // The result is stored by now, so the trial's deadline does not stop its scoring.
    const { value } = await store.remember(key, async () =>
      this.score(this.stage.session, await store.checkpointOf(checkpoint)),
    );
    return { ...value, records: stored.map(recordOf), checkpoint };
  }

  /** Most proxy trials lose, so the last stage's files are removed as soon as they are scored. */
  private async runUnkept(trial: Trial, execution: Execution): Promise<Result> {
    const { runner } = this.stage;
    const earlier = await this.runStored(trial, trial.stages.length - 1, execution);
    const last = await this.planNext(trial, earlier);
    const key = { work: "trial", stage: await runner.keyOf(last), validation: this.validation.key };
    const { value } = await runner.job.store.remember(key, () =>
      runner.runUnstored(last, execution, (result) =>
        execution.inSession((session) => this.score(session, result)),
      ),
    );
    return { ...value.measured, records: [...earlier, value].map(recordOf) };
  }

  private executionIn(session: Session, shown: Progress, { stages }: Trial): Execution {
    const { savepoints } = this.stage;
    const progress = shown.copiedTo((chart) => this.drawn.set(chart.id, { chart, stages }));
    return { inSession: (work) => session.nested(work), progress, savepoints: () => savepoints };
  }

  /** Takes away the losers' charts, which would pass for the result's. */
  showOnly(winner: Trial): void {
    for (const { chart, stages } of this.drawn.values()) {
      if (!isDeepStrictEqual(stages, winner.stages))
        this.stage.progress.draw({ ...chart, isWithdrawn: true });
    }
  }

  /** Makes an unkept trial's result again, and gives the id of its checkpoint. */
  async keep(trial: Trial, progress: Progress): Promise<string> {
    const execution = this.executionIn(this.stage.session, progress, trial);
    const stored = await this.runStored(trial, trial.stages.length, execution);
    return stored[stored.length - 1].artifacts.checkpoint;
  }

  async run(trial: Trial, progress = new Progress()): Promise<Outcome> {
    const deadline =
      trial.seconds === undefined
        ? undefined
        : AbortSignal.timeout(Math.max(0, Math.round(1000 * trial.seconds)));
    const session = this.stage.session.inner(deadline);
    const execution = this.executionIn(session, progress, trial);
    try {
      const isKept = !trial.isProxy || trial.isKept;
      return {
        result: await (isKept ? this.runKept(trial, execution) : this.runUnkept(trial, execution)),
      };
    } catch (error) {
      if (deadline?.aborted && error === deadline.reason) return { failure: "It ran out of time." };
      if (error instanceof InputError) return { failure: error.message };
      throw error;
    } finally {
      await session.close();
    }
  }
}
