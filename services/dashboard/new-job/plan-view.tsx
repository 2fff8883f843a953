import type { ReactNode } from "react";
import type { PlanSummary } from "../../api";
import { formatBytes } from "../../compression/quantities";
import { Notice } from "../parts/states";
import { Tiles } from "../parts/tiles";
import type { Draft } from "./draft";
import { inFormWords } from "./wording";

export function PlanView({ plan, draft }: { plan: PlanSummary; draft: Draft }): ReactNode {
  const { parent, stages, result, memoryBytes, isPaged, warnings } = plan;
  const where = `on a ${plan.device.toUpperCase()}`;
  const sizes = [{ method: "original", bytes: parent.bytes }, ...stages];
  const largest = Math.max(...sizes.map(({ bytes }) => bytes));
  const ratio = parent.bytesAt16Bits / result.bytes;
  const tiles = [
    { label: "Weights", value: formatBytes(result.bytes), detail: "as stored" },
    { label: "Ratio", value: `${ratio.toFixed(2)}×`, detail: "against 16 bits" },
    {
      label: "Memory",
      value: formatBytes(memoryBytes),
      detail: isPaged ? `${where}, a block at a time` : `roughly, ${where}`,
    },
  ];
  return (
    <>
      <Tiles tiles={tiles} />
      <ol className="timeline sizes">
        {sizes.map(({ method, bytes }, index) => (
          <li key={index} className={index === 0 ? "cancelled" : "running"}>
            <span className="step-name">{method}</span>
            <span className="track">
              <span className="bar" style={{ width: `${(100 * bytes) / largest}%` }} />
            </span>
            <span className="step-time">{formatBytes(bytes)}</span>
          </li>
        ))}
      </ol>
      {warnings.map((warning, index) => (
        <Notice key={index} tone="warning">
          {inFormWords(warning, draft)}
        </Notice>
      ))}
    </>
  );
}
