import type { ReactNode } from "react";
import { Panel } from "../parts/page";
import { Notice } from "../parts/states";
import type { Written } from "./rounds";

interface Props {
  title: string;
  written: Written;
  isWriting: boolean;
}

/** One model's continuation, as it comes. */
export function Reply({ title, written, isWriting }: Props): ReactNode {
  const { model, prompt, text, writer, ending, error } = written;
  const selected = writer && writer !== model ? `Selected ${writer.split(":")[1]}. ` : "";
  const activity = writer ? "Writing…" : "Loading the model…";
  return (
    <Panel title={title}>
      <div className="column">
        <pre tabIndex={0}>
          <span className="quiet">{prompt}</span>
          {text}
        </pre>
        {error ? (
          <Notice tone="error">{error}</Notice>
        ) : (
          <p className="hint" role="status">
            {selected}
            {ending ?? (isWriting ? activity : "Stopped.")}
          </p>
        )}
      </div>
    </Panel>
  );
}
