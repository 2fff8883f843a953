import { COMPRESSING } from "../methods";
import { formatBytesOf } from "../quantities";
import { describeStage, methodIn, type StageSpec } from "../stage/method";
import { counted } from "../stage/wording";
import type { Settings } from "./options";
import { EXPORT_FOR } from "./pipelines";

export interface AutoDetails {
  /** `options` has each stage's, with the defaults that depend on the model. */
  winner: { stages: StageSpec[]; bytes: number; options: object[]; details: object[] };
  tried: number;
  /** The size budget, however the options gave it. */
  maxBytes?: number;
  /** Whether a trial trained, and lost to one that did not. */
  isTrainingDropped?: boolean;
}

export function describeChoice(settings: Settings, details: AutoDetails): string {
  const { winner, tried, maxBytes = settings.maxBytes, isTrainingDropped } = details;
  const names = winner.stages.map(({ method }) => method).join(", then ");
  const measure = EXPORT_FOR[settings.runtime]
    ? ", for the larger of the result and its export"
    : "";
  const sentences = [
    `Chose ${names}, as the best of ${counted(tried, "trial")}.`,
    ...winner.stages.map(({ method }, at) =>
      describeStage(methodIn(COMPRESSING, method), winner.options[at], winner.details[at]),
    ),
    isTrainingDropped && "Training was tried and did not help, so the result has none.",
    maxBytes && `It fits: ${formatBytesOf(winner.bytes, maxBytes)}${measure}.`,
  ];
  return sentences.filter(Boolean).join(" ");
}
