export interface ProgressUpdate {
  /** From 0 to 1. */
  fraction: number;
  activity: string;
  figures?: Record<string, number>;
}

/** Reports how far some work has come. A part of the work reports through `part`. */
export class Progress {
  constructor(
    private readonly listener: (update: ProgressUpdate) => void = () => {},
    private readonly activity = "",
  ) {}

  report(fraction: number, figures?: Record<string, number>): void {
    this.listener({ fraction: Math.min(fraction, 1), activity: this.activity, figures });
  }

  /** The progress of the work that takes this one from `start` to `end`. It is announced at once. */
  part(start: number, end: number, activity = this.activity): Progress {
    const part = new Progress((update) => {
      this.listener({ ...update, fraction: start + update.fraction * (end - start) });
    }, activity);
    if (activity !== this.activity) part.report(0);
    return part;
  }
}
