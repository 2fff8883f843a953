import { type Chart, ChartBook } from "../compression/charts";
import { Progress, type ProgressUpdate } from "../compression/progress";
import type { Step } from "../compression/recipe/steps";
import type { EventLog } from "./event-log";
import { Forecast } from "./forecast";

/** What is drawn within this time goes out as one event for each chart. */
const CHART_PAUSE_MS = 500;

/** Turns a step's progress and charts into its job's events. */
export class StepReporter {
  readonly progress = new Progress(
    (update) => (update.notice ? this.events.say("info", update.notice) : this.report(update)),
    "",
    (chart) => this.draw(chart),
  );
  private readonly place: { step: number; name: string };
  private readonly forecast: Forecast;
  private readonly drawn = new ChartBook();
  private unsent = new ChartBook();
  /** The charts of which a part was not recorded, as in an outage. They are sent again whole. */
  private readonly incomplete = new Set<string>();
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly events: EventLog,
    private readonly step: Step,
    position: number,
  ) {
    this.place = { step: position, name: step.name };
    this.forecast = new Forecast(step);
  }

  private report(update: ProgressUpdate): void {
    const { fraction, activity, figures } = update;
    const { start, end } = this.step;
    const left = this.forecast.after(update, performance.now() / 1000);
    const secondsLeft = left && Math.round(left.inStep);
    const expectedAt =
      left?.inJob === undefined ? undefined : new Date(Date.now() + 1000 * left.inJob);
    this.events.note(
      { type: "progress", ...this.place, fraction, activity, figures, secondsLeft },
      { progress: start + fraction * (end - start), expectedAt },
    );
  }

  private draw(chart: Chart): void {
    this.drawn.add(chart);
    this.unsent.add(chart);
    this.timer ??= setTimeout(() => this.send(), CHART_PAUSE_MS);
  }

  private send(): void {
    clearTimeout(this.timer);
    const { drawn, unsent, incomplete } = this;
    [this.unsent, this.timer] = [new ChartBook(), undefined];
    const charts = drawn.charts.flatMap((whole) =>
      incomplete.delete(whole.id) ? [whole] : unsent.charts.filter(({ id }) => id === whole.id),
    );
    for (const chart of charts) {
      this.events
        .write({ type: "chart", ...this.place, chart })
        .catch(() => incomplete.add(chart.id));
    }
  }

  /** Sends the unsent charts. The event log takes none after the step's last event. */
  async flush(): Promise<void> {
    // Lost charts are known only once the earlier events have been written.
    await this.events.flush();
    this.send();
  }
}
