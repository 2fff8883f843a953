import type { ReactNode } from "react";
import type { Job } from "../../api";
import { alertsOf, verdictLabel } from "../../compression/recipe/verdict";

/** Marks a damaged or failed result, wherever jobs are listed. */
export function VerdictBadge({ job: { report } }: { job: Job }): ReactNode {
  const label = report && verdictLabel(report);
  if (!label) return null;
  return (
    <span className="status failed" title={alertsOf(report).join(" ")}>
      {label}
    </span>
  );
}
