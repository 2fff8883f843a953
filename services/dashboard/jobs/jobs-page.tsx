import type { ReactNode } from "react";
import { Link } from "react-router";
import { JOB_STATUSES } from "../../api/values";
import { useFilters } from "../data/filters";
import { useJobs } from "../data/queries";
import { ListControls, Paged, useSearch } from "../parts/list-controls";
import { Page } from "../parts/page";
import { Empty, Loaded } from "../parts/states";
import { useSession } from "../session/session";
import { JobTable } from "./job-table";

function NoJobs({ isFiltered }: { isFiltered: boolean }): ReactNode {
  if (isFiltered) {
    return (
      <Empty title="No job matches.">
        <Link to="/jobs">Show all jobs</Link>
      </Empty>
    );
  }
  return (
    <Empty title="No jobs yet.">
      A job makes a model smaller. Start one here, or with <code>espalier run recipe.yaml</code>.
    </Empty>
  );
}

export function JobsPage(): ReactNode {
  const { maySubmit } = useSession();
  const [filters] = useFilters();
  const status = JOB_STATUSES.find((known) => known === filters.status);
  const query = { search: useSearch(), status, cursor: filters.cursor };
  const jobs = useJobs({ ...query, count: true });

  const newJob = (
    <Link className="button primary" to="/new">
      New job
    </Link>
  );
  return (
    <Page title="Jobs" actions={maySubmit && newJob}>
      <ListControls things="jobs" filter="status" values={JOB_STATUSES} />
      <Loaded query={jobs}>
        {(page) => (
          <Paged thing="job" page={page}>
            <div className="panel flush">
              {page.items.length > 0 ? (
                <JobTable label="Jobs" jobs={page.items} />
              ) : (
                <NoJobs isFiltered={Object.values(query).some(Boolean)} />
              )}
            </div>
          </Paged>
        )}
      </Loaded>
    </Page>
  );
}
