import { useState, type ReactNode } from "react";
import type { MethodInfo, NewRecipe } from "../../api";
import { useFilters } from "../data/filters";
import { useJob, useMethods } from "../data/queries";
import { Question } from "../parts/dialog";
import { Page } from "../parts/page";
import { Loaded, Notice } from "../parts/states";
import { useKept } from "../session/kept";
import { useSession } from "../session/session";
import { draftOf, withoutDefaults } from "./draft";
import { JobForm } from "./job-form";

interface Props {
  title: string;
  /** Each clone, and each model to compress, has a draft of its own. */
  origin: string;
  start: NewRecipe;
  methods: readonly MethodInfo[];
}

function KeptForm({ title, origin, start, methods }: Props): ReactNode {
  const { maySubmit } = useSession();
  const draft = useKept(`draft/${origin}`, () => draftOf(start));
  const [isAsking, setAsking] = useState(false);
  const [resets, setResets] = useState(0);

  function reset(): void {
    draft.forget();
    setResets(resets + 1);
  }
  const startOver = (
    <button onClick={() => (draft.isChanged ? setAsking(true) : reset())}>Start over</button>
  );
  return (
    <Page title={title} actions={startOver}>
      {isAsking && (
        <Question
          question="Discard what you have filled in?"
          yes="Discard it"
          onYes={reset}
          onClose={() => setAsking(false)}
        />
      )}
      {!maySubmit && (
        <Notice tone="warning">This key can plan a job, but not upload or submit.</Notice>
      )}
      <JobForm
        key={resets}
        draft={draft.value}
        methods={methods}
        onChange={draft.change}
        onSubmitted={draft.forget}
      />
    </Page>
  );
}

function Clone({ id, methods }: { id: string; methods: readonly MethodInfo[] }): ReactNode {
  return (
    <Loaded query={useJob(id)}>
      {({ request }) => (
        <KeptForm
          title="Clone a job"
          origin={`clone/${id}`}
          start={withoutDefaults(request, methods)}
          methods={methods}
        />
      )}
    </Loaded>
  );
}

export function NewJobPage(): ReactNode {
  const [{ from, model = "" }] = useFilters();
  return (
    <Loaded query={useMethods()}>
      {(methods) =>
        from ? (
          <Clone key={from} id={from} methods={methods} />
        ) : (
          <KeptForm
            key={model}
            title="New job"
            origin={model}
            start={{ model }}
            methods={methods}
          />
        )
      }
    </Loaded>
  );
}
