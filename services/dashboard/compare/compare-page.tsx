import { useInfiniteQuery, useQuery } from "@tanstack/react-query";
import { useEffect, useMemo, type ReactNode } from "react";
import type { Job } from "../../api";
import { useFilters } from "../data/filters";
import { Field, SelectField } from "../parts/field";
import { Page } from "../parts/page";
import { SourceName } from "../parts/source";
import { Empty, Loaded, Loading, Notice } from "../parts/states";
import { useSession } from "../session/session";
import { Results } from "./results";
import { evaluationKey, evaluationOf, MEASURES } from "./trade-offs";

const JOBS_AT_A_TIME = 200;
const REFRESH_MS = 15_000;

/** The first job with each key. */
function distinct(jobs: readonly Job[], keyOf: (job: Job) => string): Job[] {
  const keys = jobs.map(keyOf);
  return jobs.filter((_, index) => keys.indexOf(keys[index]) === index);
}

function EvaluationOption({ job }: { job: Job }): ReactNode {
  const { source, extent } = evaluationOf(job.recipe);
  return (
    <option value={evaluationKey(job)}>
      <SourceName source={source} />, {extent}
    </option>
  );
}

interface Linked {
  jobs: Job[];
  deleted: string[];
}

/** Reads the jobs that the address names, which may be older than those listed, or gone. */
function useLinked(): Linked | undefined {
  const { client } = useSession();
  const [{ a, b }] = useFilters();
  const ids = [b, a].filter((id) => id !== undefined);
  return useQuery({
    queryKey: ["compared", ids],
    placeholderData: (earlier) => earlier,
    async queryFn(): Promise<Linked> {
      const found = await Promise.all(ids.map((id) => client.findJob(id)));
      return {
        jobs: found.flatMap((job) => (job?.report ? job : [])),
        deleted: ids.filter((_, at) => !found[at]),
      };
    },
  }).data;
}

function Comparison({ listed, linked }: { listed: readonly Job[]; linked: Linked }): ReactNode {
  const [filters, setFilters] = useFilters();
  const jobs = useMemo(
    () => distinct([...listed, ...linked.jobs], ({ id }) => id),
    [listed, linked],
  );
  const model = filters.model ?? (linked.jobs.at(0) ?? jobs[0]).recipe.model;
  // The address names the model at once, so that a copy of it opens the same comparison later.
  useEffect(() => {
    if (!filters.model) setFilters({ model });
  });
  const models = [...new Set([model, ...jobs.map(({ recipe }) => recipe.model)])];
  const onModel = jobs.filter(({ recipe }) => recipe.model === model);
  const evaluations = distinct(onModel, evaluationKey);
  const onText = onModel.filter((job) => evaluationKey(job) === filters.text);
  const measure = Object.keys(MEASURES).find((name) => name === filters.measure) ?? "kl";

  return (
    <>
      <div className="fields">
        <Field label="Model">
          {(control) => (
            <select
              {...control}
              value={model}
              onChange={({ target }) => setFilters({ model: target.value, text: "", a: "", b: "" })}
            >
              {models.toSorted().map((one) => (
                <option key={one} value={one}>
                  <SourceName source={one} />
                </option>
              ))}
            </select>
          )}
        </Field>
        <Field label="Evaluation text">
          {(control) => (
            <select
              {...control}
              value={onText.length > 0 ? filters.text : ""}
              onChange={({ target }) => setFilters({ text: target.value })}
            >
              <option value="">Any</option>
              {evaluations.map((job) => (
                <EvaluationOption key={job.id} job={job} />
              ))}
            </select>
          )}
        </Field>
        <SelectField
          label="Quality"
          value={measure}
          choices={Object.entries(MEASURES).map(([name, { label }]) => [name, label])}
          onChange={(name) => setFilters({ measure: name })}
        />
      </div>
      <p className="hint">
        {MEASURES[measure].label}: {MEASURES[measure].meaning} A result is best if no other on the
        same text is both smaller and better.
      </p>
      {onModel.length > 0 ? (
        <Results jobs={onText.length > 0 ? onText : onModel} measure={MEASURES[measure]} />
      ) : (
        <Empty title="None of these jobs is on this model." />
      )}
    </>
  );
}

export function ComparePage(): ReactNode {
  const { client } = useSession();
  const query = useInfiniteQuery({
    queryKey: ["finished"],
    queryFn: ({ pageParam: cursor }) =>
      client.jobs({ details: false, limit: JOBS_AT_A_TIME, cursor }),
    initialPageParam: "",
    getNextPageParam: ({ next }) => next,
    select: ({ pages }) => pages.flatMap(({ items }) => items).filter(({ report }) => report),
    refetchInterval: REFRESH_MS,
  });
  const linked = useLinked();
  const older = (
    <button disabled={query.isFetchingNextPage} onClick={() => void query.fetchNextPage()}>
      Add older jobs
    </button>
  );
  return (
    <Page title="Compare" actions={query.hasNextPage && older}>
      {linked?.deleted.map((id) => (
        <Notice key={id} tone="warning">
          The job {id} in this link has been deleted, or belongs to another project.
        </Notice>
      ))}
      <Loaded query={query}>
        {(jobs) =>
          !linked ? (
            <Loading />
          ) : jobs.length + linked.jobs.length > 0 ? (
            <Comparison listed={jobs} linked={linked} />
          ) : (
            <div className="panel">
              <Empty title="Nothing to compare yet.">
                Once jobs have succeeded, this page sets their quality against their size.
              </Empty>
            </div>
          )
        }
      </Loaded>
    </Page>
  );
}
