import { SingleBar } from "cli-progress";
import type { JobEvent } from "../api/schemas";
import { printable } from "./output";

const BAR_WIDTH = 24;
const NAME_WIDTH = 10;
/** Where bars cannot be redrawn, a line is written for each such part of a step. */
const PARTS_PER_STEP = 10;

function describe({ activity, figures = {} }: { activity: string; figures?: object }): string {
  const shown = Object.entries(figures).map(([name, value]) => {
    return `${name} ${Number.isInteger(value) ? value : Number(value).toFixed(4)}`;
  });
  return [activity, ...shown].filter(Boolean).join(", ");
}

/** A bar for each step of a job: redrawn on a terminal, and as plain lines elsewhere. */
export class JobProgress {
  private bar?: SingleBar;
  private startedAt = 0;
  private lastPrinted = "";

  constructor(private readonly stream: NodeJS.WriteStream = process.stderr) {}

  show(event: JobEvent): void {
    const at = Date.parse(event.time);
    if (event.type === "progress") {
      this.draw(event.name, event.fraction, at, describe(event), event.activity);
    } else if (event.type === "step" && event.state === "started") {
      this.close();
      this.startedAt = at;
      if (this.stream.isTTY) this.draw(event.name, 0, at, "", "");
    } else if (event.type === "step") {
      const outcome = event.cached ? "from the cache" : "done";
      this.draw(event.name, 1, at, outcome, outcome);
      this.close();
    } else if (event.type === "log" && event.level !== "warning") {
      this.close();
      this.stream.write(`${printable(event.message)}\n`);
    }
  }

  private draw(name: string, fraction: number, at: number, note: string, activity: string): void {
    const filled = "#".repeat(Math.round(fraction * BAR_WIDTH)).padEnd(BAR_WIDTH, "-");
    const percent = `${Math.floor(100 * fraction)}%`.padStart(4);
    const elapsed = `${Math.round((at - this.startedAt) / 1000)} s`.padStart(6);
    const line = printable(`${name.padEnd(NAME_WIDTH)} [${filled}] ${percent} ${elapsed}  ${note}`);

    if (this.stream.isTTY) {
      if (!this.bar) {
        this.bar = new SingleBar({ stream: this.stream, format: "{line}", linewrap: true });
        this.bar.start(1, 0, { line });
      }
      this.bar.update(fraction, { line });
      return;
    }
    const part = `${name} ${activity} ${Math.floor(fraction * PARTS_PER_STEP)}`;
    if (part !== this.lastPrinted) this.stream.write(`${line}\n`);
    this.lastPrinted = part;
  }

  close(): void {
    this.bar?.stop();
    this.bar = undefined;
  }
}
