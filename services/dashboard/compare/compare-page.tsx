import { useInfiniteQuery } from "@tanstack/react-query";
import type { ReactNode } from "react";
import type { Job } from "../../api";
import { useFilters } from "../data/filters";
import { Field, SelectField } from "../parts/field";
import { Page } from "../parts/page";
import { SourceName } from "../parts/source";
import { Empty, Loaded, Notice } from "../parts/states";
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

function Comparison({ jobs }: { jobs: readonly Job[] }): ReactNode {
  const [filters, setFilters] = useFilters();
  const models = [
    ...new Set([filters.model ?? [], ...jobs.map(({ recipe }) => recipe.model)].flat()),
  ];
  const onModel = jobs.filter(({ recipe }) => recipe.model === models[0]);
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
              value={models[0]}
              onChange={({ target }) => setFilters({ model: target.value, text: "", a: "", b: "" })}
            >
              {models.toSorted().map((model) => (
                <option key={model} value={model}>
                  <SourceName source={model} />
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
      {evaluations.length > 1 && onText.length === 0 && (
        <Notice tone="warning">
          These jobs were not all measured on the same text. Each is ranked only against those that
          were measured like it.
        </Notice>
      )}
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
    queryKey: ["succeeded"],
    queryFn: ({ pageParam: cursor }) =>
      client.jobs({ status: "succeeded", details: false, limit: JOBS_AT_A_TIME, cursor }),
    initialPageParam: "",
    getNextPageParam: ({ next }) => next,
    select: ({ pages }) => pages.flatMap(({ items }) => items),
    refetchInterval: REFRESH_MS,
  });
  const older = (
    <button disabled={query.isFetchingNextPage} onClick={() => void query.fetchNextPage()}>
      Add jobs older than the newest {query.data?.length}
    </button>
  );
  return (
    <Page title="Compare" actions={query.hasNextPage && older}>
      <Loaded query={query}>
        {(jobs) =>
          jobs.length > 0 ? (
            <Comparison jobs={jobs} />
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
