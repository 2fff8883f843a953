/** The parts of a recipe that are not stages. */
import type { ReactNode } from "react";
import { DATA_ROLES, type DataRole } from "../../compression/data/roles";
import { Field, TextField } from "../parts/field";
import { Panel } from "../parts/page";
import type { Draft } from "./draft";
import { errorAt, type FieldError, hasErrorWithin } from "./field-errors";
import { Mistake } from "./mistake";
import { More } from "./more";
import { SourceField } from "./source-field";
import { DATA_LABELS } from "./wording";

interface Props {
  draft: Draft;
  error?: FieldError;
  onChange: (change: Partial<Draft>) => void;
}

const HINTS: Record<DataRole, string> = {
  calibration:
    "Text, JSON, CSV or Parquet, like your traffic. With none, the model writes its own.",
  search: "Default: the calibration text.",
  training: "Default: the calibration text.",
  evaluation: "Default: a tenth of the calibration text, which nothing else sees.",
};
const OTHER_ROLES = DATA_ROLES.filter((role) => role !== "calibration");
const MAX_PROMPTS = 8;

function RoleFields({ draft, role, error, onChange }: Props & { role: DataRole }): ReactNode {
  const texts = draft.data[role];
  const bound = (name: string, path: string) => ({
    value: texts[name] ?? "",
    error: errorAt(error, path),
    onChange: (text: string) =>
      onChange({ data: { ...draft.data, [role]: { ...texts, [name]: text } } }),
  });
  const path = `data.${role}`;
  return (
    <div className="role" role="group" aria-label={`Data for ${role}`}>
      <SourceField
        kind="dataset"
        placeholder="OWNER/NAME or artifact:ID"
        label={DATA_LABELS[role]}
        hint={HINTS[role]}
        {...bound("source", path)}
      />
      <TextField label="Samples" placeholder="default" {...bound("samples", `${path}.samples`)} />
      <TextField
        label="Tokens in each"
        placeholder="default"
        {...bound("length", `${path}.length`)}
      />
    </div>
  );
}

export function InputsPanel(props: Props): ReactNode {
  const { draft, error, onChange } = props;
  const hasOthers = OTHER_ROLES.some((role) => Object.values(draft.data[role]).some(Boolean));
  const otherPaths = OTHER_ROLES.map((role) => `data.${role}`);
  return (
    <Panel title="Model and data">
      <div className="column">
        <SourceField
          kind="model"
          label="Model"
          placeholder="OWNER/NAME"
          hint="A name on the hub, an earlier upload, or a folder that `save_pretrained` wrote."
          value={draft.model}
          error={errorAt(error, "model")}
          onChange={(model) => onChange({ model })}
        />
        <RoleFields {...props} role="calibration" />
        <More
          label="Other text for the search, training or evaluation"
          startsOpen={hasOthers}
          holdsError={hasErrorWithin(error, otherPaths)}
        >
          <div className="column">
            {OTHER_ROLES.map((role) => (
              <RoleFields key={role} {...props} role={role} />
            ))}
          </div>
        </More>
      </div>
    </Panel>
  );
}

function Prompts({ draft: { prompts }, error, onChange }: Props): ReactNode {
  const refusal = errorAt(error, "prompts");
  // The form has one more field than are filled in, so that there is always room for the next.
  const shown = prompts.at(-1) === "" || prompts.length >= MAX_PROMPTS ? prompts : [...prompts, ""];
  const hint =
    "The original model and the result both continue these. Default: three from the evaluation text.";
  return (
    <>
      {shown.map((prompt, index) => (
        <Field key={index} label={`Prompt ${index + 1}`} hint={index === 0 ? hint : undefined}>
          {(control) => (
            <textarea
              {...control}
              rows={2}
              value={prompt}
              onChange={({ target }) => onChange({ prompts: shown.with(index, target.value) })}
            />
          )}
        </Field>
      ))}
      {refusal && <Mistake>{refusal}</Mistake>}
    </>
  );
}

export function DetailsPanel(props: Props & { defaultName?: string }): ReactNode {
  const { draft, error, onChange, defaultName = "default: the model and settings" } = props;
  const bound = (name: "name" | "seed") => ({
    value: draft[name],
    error: errorAt(error, name),
    onChange: (text: string) => onChange({ [name]: text }),
  });
  return (
    <Panel title="Details">
      <div className="column">
        <div className="halves">
          <TextField label="Name" placeholder={defaultName} {...bound("name")} />
          <TextField label="Seed" placeholder="default" {...bound("seed")} />
        </div>
        <Prompts {...props} />
      </div>
    </Panel>
  );
}
