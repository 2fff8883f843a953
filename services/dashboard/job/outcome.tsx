import type { ReactNode } from "react";
import { Link } from "react-router";
import type { Job, Report } from "../../api";
import { outcomeOf } from "../../compression/recipe/outcome";
import { Usage } from "../artifacts/usage";
import { useArtifact } from "../data/queries";
import { Panel } from "../parts/page";
import { Loaded, Notice } from "../parts/states";

function Checkpoint({ job, id }: { job: Job; id: string }): ReactNode {
  return (
    <Loaded query={useArtifact(id)}>{(artifact) => <Usage artifact={artifact} job={job} />}</Loaded>
  );
}

/** What the job did, gained and cost, and how its result is loaded. */
export function Outcome({ job, report }: { job: Job; report: Report }): ReactNode {
  const { checkpoint } = job;
  const links = checkpoint && (
    <>
      <Link to={`/playground?model=${checkpoint}`}>Try it</Link>
      <Link to={`/artifacts/${checkpoint}`}>Files and lineage</Link>
    </>
  );
  return (
    <Panel title="Result" actions={links}>
      <div className="column">
        <div className="outcome-text">
          {outcomeOf(report).map(([label, text]) => (
            <p key={label}>
              <strong>{label}</strong>
              <span>{text}</span>
            </p>
          ))}
        </div>
        {checkpoint ? (
          <Checkpoint job={job} id={checkpoint} />
        ) : (
          <Notice tone="info">Its checkpoint has been deleted.</Notice>
        )}
      </div>
    </Panel>
  );
}
