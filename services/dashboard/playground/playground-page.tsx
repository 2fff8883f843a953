import { useEffect, type FormEvent, type ReactNode } from "react";
import { Link } from "react-router";
import type { ServedModel } from "../../api";
import { useFilters } from "../data/filters";
import { useModels } from "../data/queries";
import { Field, SelectField, TextField, type Choice } from "../parts/field";
import { Page, Panel } from "../parts/page";
import { Empty, Loaded, Notice } from "../parts/states";
import { useKept } from "../session/kept";
import { useSession } from "../session/session";
import { Reply } from "./reply";
import { useRounds } from "./rounds";
import { servedAs } from "./served";

/** What is no number goes as it was typed, so that the gateway says what is wrong with it. */
const numeric = (text: string): number =>
  (text.trim() && Number.isFinite(+text) ? +text : text) as number;

function Playground({ models }: { models: readonly ServedModel[] }): ReactNode {
  const [{ model: asked, beside = "" }, setFilters] = useFilters();
  const { value: typed, change } = useKept("playground", () => ({
    // The list's first model changes when a job ends, so it is read only once.
    model: models[0].id,
    prompt: "",
    tokens: "32",
    temperature: "0",
  }));
  const { prompt, tokens, temperature } = typed;
  const model = servedAs(asked ?? typed.model, models);
  useEffect(() => change({ model }), [change, model]);
  const { replies, isWriting, write, stop } = useRounds();

  const labelOf = (id: string): string => {
    const name = models.find((one) => one.id === id)?.name;
    return name ? `${name} (${id.slice(0, 8)})` : id;
  };
  const ids = new Set([...models.map(({ id }) => id), model, beside].filter(Boolean));
  const choices = [...ids].map((id): Choice => [id, labelOf(id)]);

  function ask(isAfresh: boolean): void {
    // Both models get one seed, so that their texts differ only where the models do.
    const seed = Math.floor(Math.random() * 2 ** 31);
    const settings = { seed, max_tokens: numeric(tokens), temperature: numeric(temperature) };
    write([model, beside].filter(Boolean), prompt, settings, isAfresh);
  }

  function onSubmit(event: FormEvent): void {
    event.preventDefault();
    if (isWriting) stop();
    else ask(false);
  }

  return (
    <>
      <Panel title="Prompt">
        <form className="column" onSubmit={onSubmit}>
          <div className="fields">
            <SelectField
              label="Model"
              value={model}
              choices={choices}
              onChange={(id) => setFilters({ model: id })}
            />
            <SelectField
              label="Beside it"
              value={beside}
              choices={[["", "Nothing"], ...choices]}
              onChange={(id) => setFilters({ beside: id })}
            />
            <TextField
              label="New tokens"
              value={tokens}
              onChange={(text) => change({ tokens: text })}
            />
            <TextField
              label="Temperature"
              hint="0 takes the likeliest token."
              value={temperature}
              onChange={(text) => change({ temperature: text })}
            />
          </div>
          <Field label="Text to continue">
            {(control) => (
              <textarea
                {...control}
                rows={4}
                value={prompt}
                onChange={({ target }) => change({ prompt: target.value })}
              />
            )}
          </Field>
          <div className="actions">
            {replies.length > 0 && !isWriting && (
              <button type="button" onClick={() => ask(true)}>
                Write it again
              </button>
            )}
            <button className="primary">{isWriting ? "Stop" : "Continue"}</button>
          </div>
        </form>
      </Panel>
      <div className={replies.length === 2 ? "halves" : "column"}>
        {replies.map((written, at) => (
          <Reply
            key={at}
            title={`${at > 0 ? "Beside it: " : ""}${labelOf(written.model)}`}
            {...{ written, isWriting }}
          />
        ))}
      </div>
    </>
  );
}

export function PlaygroundPage(): ReactNode {
  const { maySubmit } = useSession();
  const models = useModels();
  const content = (all: ServedModel[]): ReactNode =>
    all.length > 0 ? (
      <Playground models={all} />
    ) : (
      <Empty title="No model yet.">
        Whatever a <Link to="/new">job</Link> reads or makes can be tried here.
      </Empty>
    );
  return (
    <Page title="Playground">
      {maySubmit ? (
        <Loaded query={models}>{content}</Loaded>
      ) : (
        <Notice tone="info">Running a model takes a key with the role submit.</Notice>
      )}
    </Page>
  );
}
