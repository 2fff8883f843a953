import { useId, type ReactNode } from "react";
import { Prose } from "./prose";

/** What ties a control to its label, hint and error. */
export interface Control {
  id: string;
  "aria-describedby": string;
  "aria-invalid": boolean;
}

export interface FieldProps {
  label: string;
  hint?: string;
  error?: string;
}

export function Field(
  props: FieldProps & { children: (control: Control) => ReactNode; footer?: ReactNode },
): ReactNode {
  const { label, hint, error, children, footer } = props;
  const id = useId();
  return (
    <div className="field">
      <label htmlFor={id}>{label}</label>
      {children({ id, "aria-describedby": `${id}-about`, "aria-invalid": Boolean(error) })}
      <div id={`${id}-about`}>
        {error && (
          <p className="field-error" role="alert">
            {error}
          </p>
        )}
        {hint && (
          <p className="hint">
            <Prose text={hint} />
          </p>
        )}
      </div>
      {footer}
    </div>
  );
}

interface ValueProps extends FieldProps {
  value: string;
  onChange: (value: string) => void;
}

export function TextField(props: ValueProps & { placeholder?: string }): ReactNode {
  const { value, onChange, placeholder, ...field } = props;
  return (
    <Field {...field}>
      {(control) => (
        <input
          {...control}
          {...{ value, placeholder }}
          autoComplete="off"
          spellCheck={false}
          onChange={({ target }) => onChange(target.value)}
        />
      )}
    </Field>
  );
}

export type Choice = readonly [value: string, label: string];

export function SelectField(props: ValueProps & { choices: readonly Choice[] }): ReactNode {
  const { value, onChange, choices, ...field } = props;
  return (
    <Field {...field}>
      {(control) => (
        <select {...control} value={value} onChange={({ target }) => onChange(target.value)}>
          {choices.map(([choice, label]) => (
            <option key={choice} value={choice}>
              {label}
            </option>
          ))}
        </select>
      )}
    </Field>
  );
}
