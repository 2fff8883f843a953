import type { ReactNode } from "react";
import type { StepHistory } from "../../api";
import { formatDuration, formatFigures, formatTimeLeft } from "../../compression/quantities";
import { useNow } from "../data/timers";
import { percentOf } from "../jobs/status";

function describe(step: StepHistory, now: number): string {
  const { status, startedAt, endedAt = now, expectedAt = 0, cached } = step;
  if (startedAt === undefined) return status === "queued" ? "waiting" : "not run";
  if (cached) return "from the cache";
  const spent = formatDuration((endedAt - startedAt) / 1000);
  if (status === "succeeded") return spent;
  if (status !== "running") return `${status} after ${spent}`;
  const left = expectedAt > now ? [formatTimeLeft((expectedAt - now) / 1000)] : [];
  return [percentOf(step.fraction), spent, ...left].join(" · ");
}

/** Each step as a bar on one axis of time. The running one goes on, faintly, to its expected end. */
export function Timeline({ steps }: { steps: readonly StepHistory[] }): ReactNode {
  const running = steps.find(({ status }) => status === "running");
  const now = Math.max(useNow(running !== undefined), running?.startedAt ?? 0);
  const start = steps[0].startedAt ?? now;
  const reach = running ? Math.max(now, running.expectedAt ?? 0) : 0;
  const end = Math.max(start + 1, reach, ...steps.map(({ endedAt = 0 }) => endedAt));
  const span = (from: number, to: number): { left: string; width: string } => ({
    left: `${(100 * (from - start)) / (end - start)}%`,
    width: `${(100 * (to - from)) / (end - start)}%`,
  });

  return (
    <ol className="timeline">
      {steps.map((step, index) => (
        <li key={index} className={step.status}>
          <span className="step-name">{step.name}</span>
          <span className="track">
            {step === running && <span className="expected" style={span(now, reach)} />}
            {step.startedAt !== undefined && (
              <span className="bar" style={span(step.startedAt, step.endedAt ?? now)} />
            )}
          </span>
          <span className="step-time">{describe(step, now)}</span>
          {step === running && (
            <span className="activity">
              {[step.activity, ...formatFigures(step.figures)].join(" · ")}
            </span>
          )}
        </li>
      ))}
    </ol>
  );
}
