import type { ReactNode } from "react";
import { Link, useNavigate, useParams } from "react-router";
import type { Artifact, Job } from "../../api";
import { formatBytes } from "../../compression/quantities";
import { useFilters } from "../data/filters";
import { useArtifact, useJobs } from "../data/queries";
import { JobTable } from "../jobs/job-table";
import { ActionButton } from "../parts/action-button";
import { DataTable, type Column } from "../parts/data-table";
import { Paged } from "../parts/list-controls";
import { Page, Panel } from "../parts/page";
import { Empty, Loaded, Notice } from "../parts/states";
import { Time } from "../parts/time";
import { useSession } from "../session/session";
import { isMember } from "./contents";
import { dependantsSentence, useDependants } from "./dependants";
import { Download, DownloadLink } from "./downloads";
import { Exports } from "./exports";
import { Lineage } from "./lineage";
import { useMaker } from "./maker";
import { Members } from "./members";
import { Usage } from "./usage";

const FILE_COLUMNS: Column<Artifact["files"][number]>[] = [
  {
    title: "File",
    className: "name",
    cell: ({ path, url }) => <DownloadLink url={url}>{path}</DownloadLink>,
  },
  { title: "Size", className: "number", cell: ({ bytes }) => formatBytes(bytes) },
  { title: "SHA-256", className: "wide-only", cell: ({ sha256 }) => <code>{sha256}</code> },
];

function Actions({ artifact, maker }: { artifact: Artifact; maker?: Job }): ReactNode {
  const { client, maySubmit, mayDelete } = useSession();
  const navigate = useNavigate();
  const { id, name, kind } = artifact;
  const dependants = useDependants(isMember(artifact) ? null : id, maker?.id);
  const confirm = {
    question: `Delete ${name || id} for good?${dependantsSentence("It", dependants)}`,
    yes: "Delete the artifact",
  };

  async function remove(): Promise<void> {
    await client.deleteArtifact(id);
    await navigate("/artifacts", { replace: true });
  }
  return (
    <>
      {mayDelete && !isMember(artifact) && (
        <ActionButton label="Delete" confirm={confirm} run={remove} />
      )}
      {maySubmit && ["model", "checkpoint", "delta-stack"].includes(kind) && (
        <Link
          className="button"
          to={`/playground?model=${kind === "delta-stack" ? `${id}:auto` : id}`}
        >
          Try it
        </Link>
      )}
      {maySubmit && kind === "model" && !isMember(artifact) && (
        <Link className="button" to={`/new?model=artifact:${id}`}>
          Compress
        </Link>
      )}
      <Download artifact={artifact} />
    </>
  );
}

function JobsOf({ id }: { id: string }): ReactNode {
  const [{ cursor }] = useFilters();
  const jobs = useJobs({ artifact: id, cursor, limit: 10, count: true });
  return (
    <Loaded query={jobs}>
      {(page) => (
        <Paged thing="job" page={page}>
          {page.items.length > 0 ? (
            <JobTable label="Jobs" jobs={page.items} />
          ) : (
            <Empty title="None." />
          )}
        </Paged>
      )}
    </Loaded>
  );
}

function ArtifactView({ artifact }: { artifact: Artifact }): ReactNode {
  const { id, name, kind, createdAt, files } = artifact;
  const maker = useMaker(artifact).data ?? undefined;
  const facts = (
    <>
      <span>{kind}</span>
      <span>
        made <Time at={createdAt} />
      </span>
      <code>{id}</code>
    </>
  );
  return (
    <Page
      title={name || id}
      subtitle={facts}
      actions={<Actions artifact={artifact} maker={maker} />}
    >
      {artifact.failure && <Notice tone="error">{artifact.failure.message}</Notice>}
      {kind === "delta-stack" && (
        <Panel title="Members">
          <Members id={id} />
        </Panel>
      )}
      <Panel title="Use it">
        <Usage artifact={artifact} job={maker} />
      </Panel>
      {maker?.checkpoint === id && <Exports job={maker} />}
      {!isMember(artifact) && (
        <>
          <Panel title="Lineage">
            <Lineage artifact={artifact} />
          </Panel>
          <Panel title="Jobs that read or made it">
            <JobsOf id={id} />
          </Panel>
        </>
      )}
      <Panel title="Files">
        <DataTable label="Files" columns={FILE_COLUMNS} rows={files} />
      </Panel>
    </Page>
  );
}

export function ArtifactPage(): ReactNode {
  const { id = "" } = useParams();
  return <Loaded query={useArtifact(id)}>{(found) => <ArtifactView artifact={found} />}</Loaded>;
}
