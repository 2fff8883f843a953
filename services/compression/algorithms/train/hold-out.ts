/** Sets some training samples aside, so that a stage can tell whether training helped. */
import type { Sample } from "../../tensor/sample";

export const VALIDATION_SAMPLES = 8;
/** Training gives up at most this share of the samples that it would use. Labelled ones are dearer. */
const MOST_GIVEN_UP = { distilling: 1 / 4, supervised: 1 / 10 };

const keyOf = ({ tokens }: Sample): string => tokens.join();

/**
 * Takes the last samples, and by preference those that calibration has not seen either. With too few
 * samples to spare one, `validation` is empty.
 */
export function holdOut(
  samples: readonly Sample[],
  calibration: readonly Sample[],
  { drawn, isSupervised }: { drawn: number; isSupervised: boolean },
): { training: Sample[]; validation: Sample[] } {
  const keys = samples.map(keyOf);
  const distinct = [...new Set(keys)];
  const share = isSupervised ? MOST_GIVEN_UP.supervised : MOST_GIVEN_UP.distilling;
  const spare = Math.max(distinct.length - drawn, Math.floor(share * distinct.length));
  const count = Math.min(VALIDATION_SAMPLES, spare);

  const calibrated = new Set(calibration.map(keyOf));
  const byPreference = [
    ...distinct.filter((key) => calibrated.has(key)),
    ...distinct.filter((key) => !calibrated.has(key)),
  ];
  const held = new Set(byPreference.slice(byPreference.length - count));
  return {
    training: samples.filter((_sample, at) => !held.has(keys[at])),
    validation: [...held].map((key) => samples[keys.indexOf(key)]),
  };
}
