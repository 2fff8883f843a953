/** Successive halving: proxy trials of many pipelines, full trials of the best, and then training of the winner. */
import { InputError } from "../errors";
import { sum } from "../numbers";
import type { Stage, StageSpec } from "../stage/method";
import { drawTrials } from "./charts";
import type { Clock } from "./clock";
import type { Pipeline, Pipelines } from "./pipelines";
import { PROXY_SAMPLES, type Outcome, type Result, type Trials, type Trial } from "./trials";

/** Shares of the search's time. A phase starts nothing after `starts`, and gives up at `ends`. */
interface Window {
  starts: number;
  ends: number;
}

const PROXY_TRIALS: Window = { starts: 0.2, ends: 0.3 };
const FULL_TRIALS: Window = { starts: 0.45, ends: 0.6 };
const TRAINING = { aim: 0.95, ends: 1.1 };
const LATE_PROXY_TRIALS: Window = { starts: 0.7, ends: 0.8 };
const LATE_FULL_TRIALS: Window = { starts: 1.05, ends: 1.1 };
/**
 * By this share of the time, the best proxy trial must be rerun and stored, unless a full trial
 * beat it.
 */
const LATEST = 1.15;
/** One forward pass over a full trial's samples takes at most this share of the time. */
const READING = 0.2;
const MOST_PROMOTED = 4;
/** Training cannot rescue a proxy trial whose KL is this many times the best one's. */
const HOPELESS = 4;
/** Below this KL, pruning costs a known leader more than the bits that it frees can win back. */
const LEADER_KL = 0.3;
/**
 * This many training steps are enough to time one, and to show what training does to a pipeline.
 */
const TRIAL_STEPS = 6;
const MOST_STEPS = 1_000_000;

export type Phase = "proxy" | "full" | "trained";

export interface FinishedTrial extends Trial {
  phase: Phase;
  pipeline: Pipeline;
  outcome: Outcome;
}

export type ScoredTrial = FinishedTrial & { outcome: { result: Result } };

/** `steps` is for each stage that trains. Without it, the stages are in their proxy forms. */
function stagesOf({ stages }: Pipeline, steps?: number): StageSpec[] {
  return stages.map(({ method, options, proxy, trains }) => ({
    method,
    ...options,
    ...(trains && { steps: steps ?? 0 }),
    ...(steps === undefined && proxy),
  }));
}

function kindOf({ pipeline }: FinishedTrial): string {
  return pipeline.stages.map(({ method }) => method).join();
}

export function secondsOf({ records }: Result): number {
  return sum(records.map(({ seconds }) => seconds));
}

export class Search {
  /** The stage's clock, in seconds, when this search began. */
  private readonly start: number;
  /** The pipelines that have had no proxy trial. */
  private readonly waiting: AsyncGenerator<Pipeline>;
  private lastFullSeconds = 0;

  constructor(
    private readonly parts: { stage: Stage; trials: Trials; clock: Clock },
    private readonly pipelines: Pipelines,
    private readonly maxBytes: number,
    readonly finished: FinishedTrial[] = [],
  ) {
    this.start = parts.clock.seconds;
    this.waiting = pipelines.all();
  }

  /** The seconds until this share of the search's time is gone. */
  private until(share: number): number {
    const { clock } = this.parts;
    return this.start + share * (clock.budget - this.start) - clock.seconds;
  }

  /** Gives the trials that fit the size budget, the best first. */
  ranking(...phases: Phase[]): ScoredTrial[] {
    const scored = this.finished.filter(
      (trial): trial is ScoredTrial =>
        phases.includes(trial.phase) &&
        "result" in trial.outcome &&
        trial.outcome.result.bytes <= this.maxBytes,
    );
    return scored.sort((a, b) => a.outcome.result.kl - b.outcome.result.kl);
  }

  private async peerCount(): Promise<number> {
    return (await this.parts.stage.peers?.size()) ?? 1;
  }

  /** Runs trials at the same time, each on a worker of its own. */
  async runTogether(
    phase: Phase,
    planned: readonly Omit<FinishedTrial, "phase" | "outcome">[],
  ): Promise<FinishedTrial[]> {
    const { stage, trials, clock } = this.parts;
    const shares = planned.map(({ stages, isProxy, isKept, samples, seconds }): Trial => ({
      stages,
      isProxy,
      isKept,
      samples,
      seconds,
    }));
    const names = shares[0].stages.map(({ method }) => method).join(", ");
    const activity = phase === "trained" ? "trial with training" : `${phase} trial`;
    const shown = clock.progress(`${activity}: ${names}`, phase === "trained");
    const progress = shares[0].seconds === undefined ? clock.forecasting(shown) : shown;
    const run = (trial: unknown): Promise<Outcome> => trials.run(trial as Trial, progress);
    const outcomes =
      stage.peers && shares.length > 1
        ? ((await stage.peers.spread(null, shares, run)) as Outcome[])
        : [await run(shares[0])];
    const finished = planned.map((one, at) => ({ ...one, phase, outcome: outcomes[at] }));
    this.finished.push(...finished);
    drawTrials(stage.progress, this.finished);
    await clock.savepoints.offer("", null);
    return finished;
  }

  /**
   * Until a proxy trial fits, they run whatever the time and are stored, since there may be no time
   * for more.
   */
  private async runProxyTrials({ starts, ends }: Window): Promise<void> {
    for (;;) {
      const hasResult = this.ranking("proxy").length > 0;
      if (hasResult && this.until(starts) <= 0) return;
      const next: Pipeline[] = [];
      for (let places = await this.peerCount(); places > 0; places--) {
        const listed = await this.waiting.next();
        if (!listed.done) next.push(listed.value);
      }
      if (next.length === 0) return;
      const terms = hasResult ? { seconds: this.until(ends) } : { isKept: true };
      await this.runTogether(
        "proxy",
        next.map((pipeline) => ({ pipeline, stages: stagesOf(pipeline), isProxy: true, ...terms })),
      );
    }
  }

  /** The proxy trials that have a chance, the best first. */
  private contenders(): ScoredTrial[] {
    const proxies = this.ranking("proxy");
    const most = HOPELESS * proxies[0].outcome.result.kl;
    return proxies.filter(({ outcome }) => outcome.result.kl <= most);
  }

  /** The best two proxy trials, and the best of each other sequence of methods. */
  private promoted(): ScoredTrial[] {
    const proxies = this.contenders();
    const isFirstOfKind = (trial: FinishedTrial): boolean =>
      proxies.find((one) => kindOf(one) === kindOf(trial)) === trial;
    return proxies.filter((trial, at) => at < 2 || isFirstOfKind(trial)).slice(0, MOST_PROMOTED);
  }

  /**
   * Gives the samples that there is time for, as a power of two, so that other jobs can reuse the
   * trials.
   */
  private samplesInTime(): number {
    const pass = Math.min(
      ...this.ranking("proxy").map(({ outcome }) => outcome.result.passSeconds),
    );
    const affordable = (READING * (this.parts.clock.budget - this.start)) / pass;
    return Math.max(PROXY_SAMPLES, 2 ** Math.floor(Math.log2(affordable)));
  }

  private hasHadFullTrial({ pipeline }: FinishedTrial): boolean {
    return this.finished.some((trial) => trial.pipeline === pipeline && trial.phase === "full");
  }

  /**
   * A full trial starts only if one like the last would be over by `starts`. The first may take nearly
   * all the time: only what it takes to fall back on a proxy trial is spared.
   */
  private async runFullTrials(
    proxies: readonly ScoredTrial[],
    { starts, ends }: Window,
  ): Promise<void> {
    const waiting = proxies.filter((proxy) => !this.hasHadFullTrial(proxy));
    const { result: fallback } = this.ranking("proxy")[0].outcome;
    const reserve = fallback.checkpoint ? 0 : secondsOf(fallback);
    const samples = this.samplesInTime();
    while (waiting.length > 0) {
      const isFirst = this.ranking("full").length === 0;
      const seconds = isFirst
        ? this.until(1) - reserve
        : Math.min(this.until(ends), this.until(LATEST) - reserve);
      if (seconds <= 0 || (!isFirst && this.until(starts) < this.lastFullSeconds)) return;
      const before = this.parts.clock.seconds;
      const next = waiting.splice(0, await this.peerCount()).map(({ pipeline }) => ({
        pipeline,
        stages: stagesOf(pipeline, TRIAL_STEPS),
        isProxy: false,
        samples,
        seconds,
      }));
      await this.runTogether("full", next);
      this.lastFullSeconds = this.parts.clock.seconds - before;
    }
  }

  /** How many training steps fit, going by what a short run of the same stages took. */
  private stepsFor({ pipeline, outcome }: ScoredTrial): number {
    const again = outcome.result.records.slice(pipeline.stages.findIndex(({ trains }) => trains));
    const perStep = sum(again.map(({ trainingStepSeconds }) => trainingStepSeconds));
    const fixed = sum(again.map(({ seconds }) => seconds)) - TRIAL_STEPS * perStep;
    return perStep > 0
      ? Math.min(Math.floor((this.until(TRAINING.aim) - fixed) / perStep), MOST_STEPS)
      : 0;
  }

  private async trainBest(): Promise<void> {
    const best = this.ranking("full").at(0);
    if (!best || this.until(TRAINING.aim) <= 0) return;
    const pipeline = await this.pipelines.withRecovery(best.pipeline);
    if (!pipeline.stages.some(({ trains }) => trains)) return;
    const runFor = (steps: number) =>
      this.runTogether("trained", [
        {
          pipeline,
          stages: stagesOf(pipeline, steps),
          isProxy: false,
          samples: best.samples,
          seconds: this.until(TRAINING.ends),
        },
      ]);
    if (pipeline !== best.pipeline) await runFor(TRIAL_STEPS);
    const timed = this.ranking("full", "trained").find((trial) => trial.pipeline === pipeline);
    const steps = timed ? this.stepsFor(timed) : 0;
    if (steps > TRIAL_STEPS) await runFor(steps);
  }

  /** The leader's full trial runs whatever the time. The others get one only if it loses much. */
  private async runFromLeader(): Promise<void> {
    for (;;) {
      const best = this.ranking("full").at(0)?.outcome.result;
      if (best && (best.kl < LEADER_KL || this.until(FULL_TRIALS.starts) < secondsOf(best))) return;
      const listed = await this.waiting.next();
      if (listed.done) return;
      await this.runTogether("full", [
        untrained(listed.value, best && this.until(FULL_TRIALS.ends)),
      ]);
    }
  }

  private requireResult(phase: Phase): void {
    if (this.ranking(phase).length > 0) return;
    const [failure = "Each came out larger than its plan."] = this.finished.flatMap(
      ({ outcome }) => ("failure" in outcome ? [outcome.failure] : []),
    );
    throw new InputError(
      `No pipeline gave a result that fits. ${failure} Allow more bytes.`,
      "maxBytes",
    );
  }

  async run(): Promise<void> {
    if (this.pipelines.hasKnownLeader) {
      await this.runFromLeader();
      this.requireResult("full");
      return this.trainBest();
    }
    await this.runProxyTrials(PROXY_TRIALS);
    this.requireResult("proxy");
    await this.runFullTrials(this.promoted(), FULL_TRIALS);
    await this.trainBest();
    await this.runProxyTrials(LATE_PROXY_TRIALS);
    await this.runFullTrials(this.contenders(), LATE_FULL_TRIALS);
  }
}

/** A full trial of one pipeline, with no training. */
export function untrained(
  pipeline: Pipeline,
  seconds?: number,
): Omit<FinishedTrial, "phase" | "outcome"> {
  return { pipeline, stages: stagesOf(pipeline, 0), isProxy: false, seconds };
}
