import { useId, type ReactNode } from "react";
import type { PlanSummary } from "../../api";
import { EXPORT_NAMES, type ExportName } from "../../compression/exports/names";
import { Panel } from "../parts/page";
import type { Draft } from "./draft";
import { errorAt, type FieldError } from "./field-errors";
import { inFormWords } from "./wording";

interface Props {
  draft: Draft;
  error?: FieldError;
  /** What the latest plan allows. */
  planned?: PlanSummary["exports"];
  onChange: (change: Partial<Draft>) => void;
}

const READERS: Record<ExportName, string> = {
  transformers: "Dense weights, with no remote code.",
  "compressed-tensors": "Quantized weights that both transformers and vLLM read.",
  gguf: "For llama.cpp.",
  peft: "The LoRA adapters alone, for PEFT and vLLM.",
  vllm: "For vLLM, quantized or not. Layers of different sizes need the plugin.",
};

function ExportField(props: Props & { format: ExportName }): ReactNode {
  const { format, draft, error, planned, onChange } = props;
  const id = useId();
  const isChosen = draft.exports.includes(format);
  const reason = planned?.find((one) => one.format === format)?.reason;
  const refusal = reason ? inFormWords(reason, draft) : errorAt(error, `exports.${format}`);
  const isMistake = isChosen && refusal !== undefined;
  const toggled = EXPORT_NAMES.filter((name) => draft.exports.includes(name) !== (name === format));
  return (
    <div>
      <label className="tick">
        <input
          type="checkbox"
          checked={isChosen}
          aria-describedby={id}
          aria-invalid={isMistake}
          onChange={() => onChange({ exports: toggled })}
        />
        {format}
      </label>
      <p id={id} className={isMistake ? "field-error" : "quiet"}>
        {refusal ? `Not possible here. ${refusal}` : READERS[format]}
      </p>
    </div>
  );
}

export function ExportsPanel(props: Props): ReactNode {
  return (
    <Panel title="Exports">
      <div className="column">
        {EXPORT_NAMES.map((format) => (
          <ExportField key={format} {...props} format={format} />
        ))}
      </div>
    </Panel>
  );
}
