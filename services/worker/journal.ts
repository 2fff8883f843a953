import type { Happening } from "../api/schemas";
import type { JobChange } from "../platform/jobs";
import type { Platform } from "../platform/platform";
import type { StepTicket } from "../platform/queue";

/** Writes one step's events, in order. It writes nothing once the job has moved on without it. */
export class Journal {
  private written: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly platform: Platform,
    private readonly ticket: StepTicket,
  ) {}

  /** Resolves to whether the job was still this step's to change. */
  write(happening: Happening, change?: JobChange): Promise<boolean> {
    const write = this.written.then(() =>
      this.platform.jobs.record(this.ticket, happening, change),
    );
    this.written = write.catch(() => {});
    return write;
  }

  /** For events that the work should neither wait for nor fail over. */
  note(happening: Happening, change?: JobChange): void {
    this.write(happening, change).catch((error: unknown) => {
      this.platform.log.warn({ err: error, job: this.ticket.id }, "Could not record an event");
    });
  }
}
