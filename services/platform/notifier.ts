import type { Redis } from "ioredis";
import { EventEmitter } from "node:events";

const CHANNEL = "espalier:job-changed";

/** Tells other processes that a job has changed. It is only a hint: listeners poll as well. */
export class Notifier {
  private readonly listeners = new EventEmitter().setMaxListeners(0);

  constructor(
    private readonly publisher: Redis,
    subscriber: Redis,
  ) {
    subscriber.subscribe(CHANNEL).catch(() => {});
    subscriber.on("message", (channel: string, jobId: string) => {
      if (channel === CHANNEL) this.listeners.emit(`job ${jobId}`);
    });
  }

  announce(jobId: string): void {
    if (this.publisher.status === "ready") this.publisher.publish(CHANNEL, jobId).catch(() => {});
  }

  /** Resolves when the job next changes, after `timeoutMs`, or when the signal aborts. */
  nextChange(jobId: string, timeoutMs: number, signal: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.listeners.off(`job ${jobId}`, wake);
        signal.removeEventListener("abort", wake);
        resolve();
      };
      const timer = setTimeout(wake, signal.aborted ? 0 : timeoutMs);
      this.listeners.on(`job ${jobId}`, wake);
      signal.addEventListener("abort", wake);
    });
  }
}
