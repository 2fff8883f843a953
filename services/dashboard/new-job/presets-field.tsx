import { useState, type ReactNode } from "react";
import { Question } from "../parts/dialog";
import { draftStage, type DraftStage } from "./draft";
import { PRESETS, type Preset } from "./presets";

interface Props {
  stages: readonly DraftStage[];
  onChange: (stages: DraftStage[]) => void;
}

function signatureOf(stages: readonly DraftStage[]): string {
  const typed = ({ options }: DraftStage) => Object.entries(options).filter(([, text]) => text);
  return JSON.stringify(stages.map((stage) => [stage.method, typed(stage).sort()]));
}

export function Presets({ stages, onChange }: Props): ReactNode {
  const [asked, setAsked] = useState<Preset>();
  const stagesOf = (preset: Preset): DraftStage[] => preset.stages.map(draftStage);
  const shown = PRESETS.find((preset) => signatureOf(stagesOf(preset)) === signatureOf(stages));
  const losesWork = stages.length > 0 && !shown;
  return (
    <>
      <div className="presets" role="group" aria-label="Presets">
        {PRESETS.map((preset) => (
          <button
            key={preset.name}
            type="button"
            aria-pressed={preset === shown}
            onClick={() => (losesWork ? setAsked(preset) : onChange(stagesOf(preset)))}
          >
            <strong>{preset.name}</strong>
            <span className="hint">{preset.summary}</span>
          </button>
        ))}
      </div>
      {asked && (
        <Question
          question={`Replace your list of stages, and their options, with “${asked.name}”?`}
          yes="Replace the stages"
          onYes={() => onChange(stagesOf(asked))}
          onClose={() => setAsked(undefined)}
        />
      )}
    </>
  );
}
