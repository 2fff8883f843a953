import type { Chart } from "./charts";

export interface ProgressUpdate {
  /** From 0 to 1. */
  fraction: number;
  activity: string;
  /** How much of the whole the activity is. */
  share: number;
  figures?: Record<string, number>;
  /** An update with a notice reports no progress. */
  notice?: string;
}

/** Reports how far some work has come, and shows it. A part of the work reports through `part`. */
export class Progress {
  constructor(
    private readonly listener: (update: ProgressUpdate) => void = () => {},
    private readonly activity = "",
    readonly draw: (chart: Chart) => void = () => {},
  ) {}

  report(fraction: number, figures?: Record<string, number>): void {
    this.listener({ fraction: Math.min(fraction, 1), activity: this.activity, share: 1, figures });
  }

  /** Tells users at once of what cannot wait for the report. */
  tell(notice: string): void {
    this.listener({ fraction: 0, activity: this.activity, share: 0, notice });
  }

  /** The progress of the work that takes this one from `start` to `end`. It is announced at once. */
  part(start: number, end: number, activity = this.activity): Progress {
    const span = end - start;
    const listener = (update: ProgressUpdate): void => {
      const fraction = start + update.fraction * span;
      this.listener({ ...update, fraction, share: update.share * span });
    };
    const part = new Progress(listener, activity, this.draw);
    if (activity !== this.activity) part.report(0);
    return part;
  }

  /** The same progress under another name, which its next report brings. */
  named(activity: string): Progress {
    return new Progress(this.listener, activity, this.draw);
  }

  /** The same progress, with `watch` told of each report's figures. */
  watchedBy(watch: (figures: Record<string, number>) => void): Progress {
    const listener = (update: ProgressUpdate): void => {
      this.listener(update);
      watch(update.figures ?? {});
    };
    return new Progress(listener, this.activity, this.draw);
  }

  /** The same progress, with `keep` given each chart too. */
  copiedTo(keep: (chart: Chart) => void): Progress {
    return new Progress(this.listener, this.activity, (chart) => {
      keep(chart);
      this.draw(chart);
    });
  }
}
