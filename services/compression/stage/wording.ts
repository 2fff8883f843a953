/** Phrases from which methods build their sentences on what they did. */
import { formatCount } from "../quantities";

/** A share as a percentage with no needless digit, such as "25%". */
export function percent(share: number): string {
  return `${Number((100 * share).toFixed(1))}%`;
}

export function counted(count: number, noun: string): string {
  return `${formatCount(count)} ${noun}${count === 1 ? "" : "s"}`;
}

export function listed(items: readonly string[]): string {
  return new Intl.ListFormat("en-GB").format(items);
}

export function gridPhrase({
  bits,
  groupSize,
  format = "int",
}: {
  bits: number;
  groupSize: number;
  format?: string;
}): string {
  if (format !== "int") return format.toUpperCase();
  const scales = groupSize === 0 ? "with a scale for each channel" : `in groups of ${groupSize}`;
  return `${counted(bits, "bit")} ${scales}`;
}

/** Tells users what they would give up to do without a loader or a plugin. */
export function costOfEqualLayers(equalKl: number, searchedKl: number): string {
  const [equal, searched] = [equalKl, searchedKl].map((kl) => kl.toPrecision(3));
  return `With equal layers, which stock runtimes load, this stage's KL would be ${equal} and not ${searched}.`;
}

export interface TrainingSettings {
  steps: number;
  loss: string;
}

export function trainingPhrase({ steps, loss }: TrainingSettings): string {
  const aim = loss === "ce" ? "on the training text" : "to match the original model";
  return `for ${counted(steps, "step")} ${aim}`;
}

/** Adds a sentence on the training of `what`, unless the stage did not train. */
export function withTraining(sentence: string, what: string, settings: TrainingSettings): string {
  return settings.steps > 0 ? `${sentence} Trained ${what} ${trainingPhrase(settings)}.` : sentence;
}
