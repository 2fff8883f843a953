import { useState, type ReactNode } from "react";
import type { MethodInfo, NewRecipe } from "../../api";
import { useFilters } from "../data/filters";
import { useJob, useMethods } from "../data/queries";
import { Page } from "../parts/page";
import { Loaded, Notice } from "../parts/states";
import { useSession } from "../session/session";
import { Stored } from "../session/stored";
import { withoutDefaults } from "./draft";
import { JobForm } from "./job-form";
import { PRESETS } from "./presets";

interface Unsent {
  /** Which form it was typed into: a clone's edits do not belong in a new job. */
  origin: string;
  recipe: NewRecipe;
}

/** Outlasts a reload, and a look at another page. */
const unsent = new Stored("espalier.unsent", "sessionStorage");

interface FormProps {
  origin: string;
  start: NewRecipe;
  methods: readonly MethodInfo[];
}

function KeptForm({ origin, start, methods }: FormProps): ReactNode {
  const kept = JSON.parse(unsent.get() || "null") as Unsent | null;
  const keep = (recipe?: NewRecipe): void =>
    unsent.set(recipe ? JSON.stringify({ origin, recipe }) : "");
  return (
    <JobForm
      start={kept?.origin === origin ? kept.recipe : start}
      methods={methods}
      onEdit={keep}
    />
  );
}

function Clone({ id, methods }: { id: string; methods: readonly MethodInfo[] }): ReactNode {
  return (
    <Loaded query={useJob(id)}>
      {({ request }) => (
        <KeptForm origin={id} start={withoutDefaults(request, methods)} methods={methods} />
      )}
    </Loaded>
  );
}

export function NewJobPage(): ReactNode {
  const { maySubmit } = useSession();
  const [{ from, model = "" }] = useFilters();
  const [resets, setResets] = useState(0);
  const methods = useMethods();

  function reset(): void {
    unsent.set("");
    setResets(resets + 1);
  }
  const key = [resets, from, model].join();
  return (
    <Page
      title={from ? "Clone a job" : "New job"}
      actions={<button onClick={reset}>Start over</button>}
    >
      {!maySubmit && (
        <Notice tone="warning">This key can plan a job, but not upload or submit.</Notice>
      )}
      <Loaded query={methods}>
        {(known) =>
          from ? (
            <Clone key={key} id={from} methods={known} />
          ) : (
            <KeptForm
              key={key}
              origin={model}
              start={{ model, stages: PRESETS[1].stages }}
              methods={known}
            />
          )
        }
      </Loaded>
    </Page>
  );
}
