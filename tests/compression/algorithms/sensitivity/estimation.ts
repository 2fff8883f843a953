import { Progress } from "../../../../services/compression/progress";
import { someSamples } from "../../../support/sidecar";

/** One sample is short, so that the batch has padding. */
export async function estimationOf(session, checkpoint, settings = {}) {
  const samples = await someSamples(session, 4, 24);
  samples[1] = { ...samples[1], tokens: samples[1].tokens.slice(0, 7) };
  const model = await checkpoint.load(session);
  return { session, model, samples, seed: 3, progress: new Progress(), ...settings };
}

export function expectRelativelyClose(actual, expected, tolerance) {
  expect(actual).toHaveLength(expected.length);
  const errors = actual.map((value, at) => Math.abs(value / expected[at] - 1));
  expect(errors.filter((error) => !(error < tolerance))).toEqual([]);
}
