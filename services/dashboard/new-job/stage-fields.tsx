import { useLayoutEffect, useRef, type ReactNode } from "react";
import type { MethodInfo } from "../../api";
import { optionsOf } from "../data/json-schema";
import { Panel } from "../parts/page";
import { draftStage, type DraftStage } from "./draft";
import { errorAt, hasErrorWithin, type FieldError } from "./field-errors";
import { Mistake } from "./mistake";
import { More } from "./more";
import { OptionField } from "./option-field";
import { Presets } from "./presets-field";

interface Props {
  stages: DraftStage[];
  methods: readonly MethodInfo[];
  error?: FieldError;
  onChange: (stages: DraftStage[]) => void;
}

interface StageProps extends Props {
  index: number;
  /** Changes the list, and then gives the focus to the stage at an index of the new one. */
  onArrange: (stages: DraftStage[], focused: number) => void;
}

function StageFields({
  stages,
  index,
  methods,
  error,
  onChange,
  onArrange,
}: StageProps): ReactNode {
  const stage = stages[index];
  const method = methods.find(({ name }) => name === stage.method);
  const schemas = optionsOf(method);
  const main = method?.mainOptions ?? [];
  const others = Object.keys(schemas).filter((name) => !main.includes(name));
  const title = `${index + 1}. ${stage.method}`;
  const pathOf = (option: string): string => `stages[${index}].${option}`;
  const ownError = errorAt(error, `stages[${index}]`);

  const fieldsFor = (names: readonly string[]): ReactNode => (
    <div className="fields">
      {names.map((name) => (
        <OptionField
          key={name}
          label={name}
          schema={schemas[name]}
          value={stage.options[name] ?? ""}
          error={errorAt(error, pathOf(name))}
          onChange={(text) =>
            onChange(stages.with(index, { ...stage, options: { ...stage.options, [name]: text } }))
          }
        />
      ))}
    </div>
  );
  const moveUp = (): void =>
    onArrange(stages.toSpliced(index - 1, 2, stage, stages[index - 1]), index - 1);
  const remove = (): void =>
    onArrange(stages.toSpliced(index, 1), Math.min(index, stages.length - 2));

  return (
    <div className="stage column" role="group" aria-label={title}>
      <div className="heading">
        <div>
          <h3 tabIndex={-1}>{title}</h3>
          <p className="hint">{method?.summary}</p>
        </div>
        <div className="actions">
          {index > 0 && (
            <button type="button" onClick={moveUp}>
              Move up
            </button>
          )}
          <button type="button" onClick={remove}>
            Remove
          </button>
        </div>
      </div>
      {ownError && <Mistake>{ownError}</Mistake>}
      {fieldsFor(main)}
      {others.length > 0 && (
        <More
          label={`${others.length} more options`}
          startsOpen={others.some((name) => stage.options[name])}
          holdsError={hasErrorWithin(error, others.map(pathOf))}
        >
          {fieldsFor(others)}
        </More>
      )}
    </div>
  );
}

export function StagesPanel(props: Props): ReactNode {
  const { stages, methods, onChange } = props;
  const list = useRef<HTMLDivElement>(null);
  const toFocus = useRef<number>(undefined);

  function onArrange(arranged: DraftStage[], focused: number): void {
    toFocus.current = focused;
    onChange(arranged);
  }

  // The focus goes to a heading, so that pressing Enter once too often removes nothing.
  useLayoutEffect(() => {
    if (toFocus.current === undefined || !list.current) return;
    const headings = list.current.querySelectorAll<HTMLElement>(".stage h3");
    const target = headings[toFocus.current] ?? list.current.querySelector(".additions button");
    toFocus.current = undefined;
    target.focus({ preventScroll: true });
    target.scrollIntoView({ block: "nearest" });
  }, [stages]);

  return (
    <Panel title="Stages">
      <div ref={list} className="column">
        <Presets {...{ stages, onChange }} />
        {stages.length === 0 && (
          <p className="quiet">
            Choose a preset or add a stage. With none, the job only evaluates.
          </p>
        )}
        {stages.map(({ key }, index) => (
          <StageFields key={key} {...props} {...{ index, onArrange }} />
        ))}
        <div className="actions start additions">
          {methods.map(({ name, summary }) => (
            <button
              key={name}
              type="button"
              title={summary}
              onClick={() => onArrange([...stages, draftStage({ method: name })], stages.length)}
            >
              Add {name}
            </button>
          ))}
        </div>
      </div>
    </Panel>
  );
}
