import { useEffect, useRef, useState } from "react";
import type { KeyboardEvent, ReactNode, SyntheticEvent } from "react";
import { useNavigate } from "react-router";
import { stringify } from "yaml";
import type { MethodInfo } from "../../api";
import { CodeBlock } from "../parts/code-block";
import { Panel } from "../parts/page";
import { Notice } from "../parts/states";
import { useSession } from "../session/session";
import { curlLine } from "./curl";
import { recipeOf, type Draft } from "./draft";
import { ExportsPanel } from "./export-fields";
import { placeError, type FieldError } from "./field-errors";
import { DetailsPanel, InputsPanel } from "./input-fields";
import { PlanView } from "./plan-view";
import { StagesPanel } from "./stage-fields";
import { canBePlanned, useSubmission } from "./use-submission";
import { useUploads } from "./use-upload";
import { inFormWords } from "./wording";

interface Props {
  draft: Draft;
  methods: readonly MethodInfo[];
  onChange: (change: Partial<Draft>) => void;
  onSubmitted: () => void;
}

const FAILED_UPLOAD = "An upload failed, so its field does not hold what you picked.";

function goToMistake(form: HTMLFormElement | null): void {
  const mistake = form?.querySelector<HTMLElement>("[aria-invalid=true], .mistake");
  mistake?.closest("details")?.setAttribute("open", "");
  mistake?.focus({ preventScroll: true });
  mistake?.scrollIntoView({ block: "center" });
}

/** What stands in for the plan. The mistake itself is beside its field, which may be off screen. */
function summaryOf({ field, message }: FieldError, draft: Draft): string {
  if (!field) return message;
  const format = /^exports\.(.*)/.exec(field)?.[1];
  if (format) return `This result cannot be exported as ${format}.`;
  return `Fix ${/^\w+$/.test(field) ? `the ${field}` : inFormWords(field, draft)} first.`;
}

export function JobForm({ draft, methods, onChange, onSubmitted }: Props): ReactNode {
  const { client, maySubmit } = useSession();
  const navigate = useNavigate();
  const form = useRef<HTMLFormElement>(null);
  const [refusals, setRefusals] = useState(0);
  const recipe = recipeOf(draft, methods);
  const submission = useSubmission(recipe);
  const { plan, isPlanCurrent, isSubmitting, wasCutOff } = submission;
  const { isUploading, hasFailedUpload } = useUploads();
  const error = submission.error && placeError(submission.error, draft, methods);

  async function onSubmit(event: SyntheticEvent): Promise<void> {
    event.preventDefault();
    if (!maySubmit || isSubmitting || isUploading) return;
    if (hasFailedUpload) return goToMistake(form.current);
    const job = await submission.submit().catch(() => setRefusals(refusals + 1));
    if (!job) return;
    onSubmitted();
    await navigate(`/jobs/${job.id}`);
  }

  /** Enter after a pasted model is a habit, and no wish for a job that only evaluates. */
  function onKeyDown(event: KeyboardEvent): void {
    const isInField = event.target instanceof HTMLInputElement;
    if (event.key === "Enter" && isInField && draft.stages.length === 0) event.preventDefault();
  }

  const hasFailed = !isSubmitting && refusals;
  useEffect(() => {
    if (hasFailed) goToMistake(form.current);
  }, [hasFailed]);

  const problem = hasFailedUpload ? FAILED_UPLOAD : error && summaryOf(error, draft);
  const waitingFor = canBePlanned(recipe) ? "Planning…" : "Name a model to see it.";
  return (
    <form
      ref={form}
      className="job-form"
      noValidate
      onKeyDown={onKeyDown}
      onSubmit={(event) => void onSubmit(event)}
    >
      <div className="column">
        <InputsPanel {...{ draft, error, onChange }} />
        <StagesPanel
          {...{ methods, error }}
          stages={draft.stages}
          onChange={(stages) => onChange({ stages })}
        />
        <ExportsPanel {...{ draft, error, onChange }} planned={submission.exports} />
        <DetailsPanel {...{ draft, error, onChange }} defaultName={plan.data?.recipe.name} />
      </div>
      <div className="column beside">
        <Panel title="Expected result">
          <div className="column" aria-busy={!isPlanCurrent || plan.isFetching}>
            {problem && <Notice tone="error">{problem}</Notice>}
            {(hasFailedUpload || error?.field) && (
              <button type="button" onClick={() => goToMistake(form.current)}>
                Go to it
              </button>
            )}
            {!problem && plan.data && <PlanView plan={plan.data} draft={draft} />}
            {!problem && !plan.data && <p className="quiet">{waitingFor}</p>}
            {wasCutOff && <Notice tone="info">The gateway is back. Submit the job again.</Notice>}
            {maySubmit && (
              <button className="primary" aria-disabled={isSubmitting} disabled={isUploading}>
                {isUploading ? "Waiting for the upload" : "Submit the job"}
              </button>
            )}
          </div>
        </Panel>
        <CodeBlock label="The same job as a recipe" text={stringify(recipe)} />
        <CodeBlock label="The same job with curl" text={curlLine(client.url, recipe)} />
      </div>
    </form>
  );
}
