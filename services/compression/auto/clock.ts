/**
 * Tracks the stage's time, which is its progress too. It resumes from what an earlier attempt
 * saved.
 */
import { Progress } from "../progress";
import { formatDuration } from "../quantities";
import type { Stage } from "../stage/method";
import type { Savepoints } from "../stage/savepoints";

/** Raise the number when what is saved, or what it means, changes. */
const SAVED_CLOCK = "clock 1";
/** A stage may take this many times its budget before its user is told. */
export const TIME_TOLERANCE = 1.2;
/** This share of some work shows how long all of it takes. */
const SHARE_TIMED = 0.03;

export class Clock {
  private readonly started = performance.now();

  private constructor(
    private readonly stage: Stage,
    readonly budget: number,
    private readonly earlier: number,
  ) {}

  /** `budget` is in seconds. */
  static async start(stage: Stage, budget: number): Promise<Clock> {
    const saved = await stage.savepoints?.load<number>(SAVED_CLOCK);
    return new Clock(stage, budget, saved?.value ?? 0);
  }

  get seconds(): number {
    return this.earlier + (performance.now() - this.started) / 1000;
  }

  /** The seconds until this share of the budget is gone. */
  until(share: number): number {
    return share * this.budget - this.seconds;
  }

  /**
   * The trials' stages use these savepoints. Their results are cached, so only the time is saved.
   */
  readonly savepoints: Savepoints = {
    load: () => Promise.resolve(undefined),
    offer: async () => this.stage.savepoints?.offer(SAVED_CLOCK, this.seconds),
  };

  /** Gives the progress for a part of the search. With `draws`, that part's charts are shown. */
  progress(activity: string, draws = false): Progress {
    const { progress } = this.stage;
    const tick = (): void =>
      progress.named(activity).report(Math.min(this.seconds / this.budget, 0.99));
    tick();
    return new Progress(tick, "", draws ? progress.draw : undefined);
  }

  /** For work that runs whatever the time. Says early on if it is going to overrun the budget. */
  forecasting(shown: Progress): Progress {
    let first: { fraction: number; seconds: number } | undefined;
    let isForecast = false;
    return new Progress(({ fraction }) => {
      shown.report(fraction);
      // The time before the first report goes on loading.
      if (fraction > 0) first ??= { fraction, seconds: this.seconds };
      if (isForecast || !first || fraction < first.fraction + SHARE_TIMED) return;
      isForecast = true;
      const pace = (this.seconds - first.seconds) / (fraction - first.fraction);
      const end = this.seconds + pace * (1 - fraction);
      if (end <= TIME_TOLERANCE * this.budget) return;
      this.stage.progress.tell(
        `Even the first result needs about ${formatDuration(end)}, and auto was given ${formatDuration(this.budget)}. It will finish that one.`,
      );
    });
  }
}
