import type { ReactNode } from "react";
import { Link } from "react-router";
import type { Artifact } from "../../api";
import { whyWithheld } from "../../api/acceptance";
import { ARTIFACT_KINDS } from "../../api/values";
import { useFilters } from "../data/filters";
import { useArtifacts } from "../data/queries";
import { DataTable, type Column } from "../parts/data-table";
import { ListControls, Paged, useSearch } from "../parts/list-controls";
import { Page } from "../parts/page";
import { Empty, Loaded } from "../parts/states";
import { Time } from "../parts/time";
import { sizeOf } from "./contents";
import { DownloadLink } from "./downloads";
import { FailureBadge } from "./failure";

const COLUMNS: Column<Artifact>[] = [
  {
    title: "Artifact",
    className: "name",
    cell: ({ id, name }) => <Link to={`/artifacts/${id}`}>{name || id}</Link>,
  },
  { title: "Id", className: "wide-only", cell: ({ id }) => <code>{id}</code> },
  {
    title: "Kind",
    className: "wrapping",
    cell: (artifact) => (
      <>
        {artifact.kind} <FailureBadge artifact={artifact} />
      </>
    ),
  },
  { title: "Files", className: "number wide-only", cell: ({ files }) => files.length },
  { title: "Size", className: "number wrapping", cell: sizeOf },
  { title: "Made", className: "wide-only", cell: ({ createdAt }) => <Time at={createdAt} /> },
  {
    title: "Download",
    className: "number wide-only",
    cell: ({ archiveUrl, name, id, failure }) =>
      !whyWithheld({ id, failure }) && (
        <DownloadLink url={archiveUrl} aria-label={`${name || id} as a zip`}>
          zip
        </DownloadLink>
      ),
  },
];

function NoArtifacts({ isFiltered }: { isFiltered: boolean }): ReactNode {
  if (isFiltered) {
    return (
      <Empty title="No artifact matches.">
        <Link to="/artifacts">Show all artifacts</Link>
      </Empty>
    );
  }
  return (
    <Empty title="No artifacts yet.">
      What you upload for a job, and what the job makes, appears here.
    </Empty>
  );
}

export function ArtifactsPage(): ReactNode {
  const [filters] = useFilters();
  const kind = ARTIFACT_KINDS.find((known) => known === filters.kind);
  const query = { search: useSearch(), kind, cursor: filters.cursor };
  const artifacts = useArtifacts({ ...query, count: true });
  return (
    <Page title="Artifacts">
      <ListControls things="artifacts" filter="kind" values={ARTIFACT_KINDS} />
      <Loaded query={artifacts}>
        {(page) => (
          <Paged thing="artifact" page={page}>
            <div className="panel flush">
              {page.items.length > 0 ? (
                <DataTable
                  label="Artifacts"
                  columns={COLUMNS}
                  rows={page.items}
                  keyOf={({ id }) => id}
                />
              ) : (
                <NoArtifacts isFiltered={Object.values(query).some(Boolean)} />
              )}
            </div>
          </Paged>
        )}
      </Loaded>
    </Page>
  );
}
