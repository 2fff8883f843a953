import type { ReactNode } from "react";
import { Link } from "react-router";
import type { Artifact, Job } from "../../api";
import { whyWithheld } from "../../api/acceptance";
import type { ExportReport } from "../../compression/recipe/report";
import { formatBytes } from "../../compression/quantities";
import { useArtifact } from "../data/queries";
import { Panel } from "../parts/page";
import { Loaded } from "../parts/states";
import { DownloadLink } from "./downloads";
import { Usage } from "./usage";

function Export({ made, job }: { made: ExportReport; job: Job }): ReactNode {
  const query = useArtifact(made.artifact);
  const links = (artifact: Artifact): ReactNode => (
    <>
      <Link to={`/artifacts/${artifact.id}`} aria-label={`Files of ${made.format}`}>
        Files
      </Link>
      <DownloadLink
        className="button"
        url={artifact.archiveUrl}
        aria-label={`Download ${made.format}`}
      >
        Download
      </DownloadLink>
    </>
  );
  return (
    <Panel
      title={`Export: ${made.format}, ${formatBytes(made.bytes)}`}
      actions={query.data && !whyWithheld(query.data) && links(query.data)}
    >
      <Loaded query={query}>{(artifact) => <Usage artifact={artifact} job={job} />}</Loaded>
    </Panel>
  );
}

/** Each of a job's exports, with its size, its own download and the commands that load it. */
export function Exports({ job }: { job: Job }): ReactNode {
  return job.report?.exports?.map((made) => <Export key={made.format} made={made} job={job} />);
}
