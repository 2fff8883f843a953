import { useState, useSyncExternalStore } from "react";
import { isActive, JobHistory } from "../../api";
import type { Client, Job, LogLine, StepHistory } from "../../api";
import { useSession } from "../session/session";

/** A reload brings thousands of events at once, and the page is drawn for many together. */
const DRAW_MS = 150;

export interface HistoryView {
  status: Job["status"];
  steps: StepHistory[];
  log: LogLine[];
  connection: "connecting" | "open" | "broken";
}

/** A job's history, which follows its events for as long as a visible page shows it. */
class LiveHistory {
  private readonly history: JobHistory;
  private connection: HistoryView["connection"] = "connecting";
  private view: HistoryView;
  private stream?: AbortController;
  private drawing?: ReturnType<typeof setTimeout>;
  private listener?: () => void;

  constructor(
    private readonly client: Client,
    private readonly job: Job,
  ) {
    this.history = new JobHistory(job);
    this.view = this.copy();
  }

  private copy(): HistoryView {
    const { status, steps, log } = this.history;
    const { connection } = this;
    return { status, connection, steps: steps.map((step) => ({ ...step })), log: [...log] };
  }

  private drawSoon(): void {
    this.drawing ??= setTimeout(() => {
      [this.view, this.drawing] = [this.copy(), undefined];
      this.listener?.();
    }, DRAW_MS);
  }

  private async follow(signal: AbortSignal): Promise<void> {
    const onConnection = (isOpen: boolean): void => {
      this.connection = isOpen ? "open" : "broken";
      this.drawSoon();
    };
    try {
      const options = { after: this.history.count, onConnection };
      for await (const event of this.client.events(this.job.id, signal, options)) {
        if (signal.aborted) return;
        this.history.add(event);
        this.drawSoon();
      }
    } catch {
      // The job or the key is gone, which the page's own request for the job explains.
      if (!signal.aborted) onConnection(false);
    }
  }

  /** A browser has six connections to a host for all its tabs, so hidden ones give theirs up. */
  private readonly followIfVisible = (): void => {
    this.stream?.abort();
    if (document.hidden || !isActive(this.history)) return;
    this.stream = new AbortController();
    void this.follow(this.stream.signal);
  };

  readonly subscribe = (listener: () => void): (() => void) => {
    this.listener = listener;
    document.addEventListener("visibilitychange", this.followIfVisible);
    this.followIfVisible();
    return () => {
      document.removeEventListener("visibilitychange", this.followIfVisible);
      this.stream?.abort();
    };
  };

  readonly get = (): HistoryView => this.view;
}

export function useLiveHistory(job: Job): HistoryView {
  const { patientClient } = useSession();
  const [live] = useState(() => new LiveHistory(patientClient, job));
  return useSyncExternalStore(live.subscribe, live.get);
}
