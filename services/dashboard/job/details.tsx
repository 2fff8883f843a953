import { useState, type ReactNode } from "react";
import { stringify } from "yaml";
import type { Report } from "../../api";
import { CodeBlock } from "../parts/code-block";
import { Panel } from "../parts/page";

/** Details can be long, so they are written out only once they are opened. */
function Folded({ title, text }: { title: string; text: () => string }): ReactNode {
  const [isOpen, setOpen] = useState(false);
  return (
    <details onToggle={({ currentTarget }) => setOpen(currentTarget.open)}>
      <summary>{title}</summary>
      {isOpen && <CodeBlock label={title} text={text()} />}
    </details>
  );
}

/** What warnings and the docs call a stage's details, and the report. */
export function Details({ report }: { report: Report }): ReactNode {
  return (
    <Panel title="Details and report">
      {report.stages.map(({ method, details }, at) => (
        <Folded
          key={at}
          title={`Details of stage ${at + 1}, ${method}`}
          text={() => stringify(details)}
        />
      ))}
      <Folded title="The whole report" text={() => JSON.stringify(report, null, 2)} />
    </Panel>
  );
}
