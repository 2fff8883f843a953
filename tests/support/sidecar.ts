import { readFileSync } from "node:fs";
import { join } from "node:path";
import { DataFile } from "../../services/compression/data/data-file";
import { loadSamples } from "../../services/compression/data/load-samples";
import { tokenizerOf } from "../../services/compression/data/tokenizer";
import { evaluate } from "../../services/compression/evaluate/evaluate";
import { Checkpoint } from "../../services/compression/formats/checkpoint";
import { saveCheckpoint } from "../../services/compression/formats/save-checkpoint";
import { methodNamed } from "../../services/compression/methods";
import { Progress } from "../../services/compression/progress";
import { checkRecipe } from "../../services/compression/recipe/parse";
import { localFolder } from "../../services/compression/sources/local";
import { Session } from "../../services/compression/tensor/session";
import { Sidecar } from "../../services/compression/tensor/sidecar";
import { calibrationText, fixtures, newFolder, tinyModel } from "./fixtures";

export const sidecar = new Sidecar(join(fixtures(), "sidecar"));
afterAll(() => sidecar.close());

export const inSession = (work) => Session.run(sidecar, undefined, work);
export const valuesOf = (tensor) => inSession((session) => session.values(tensor));
export const openTiny = (name) => Checkpoint.open(tinyModel(name));
export const weightsOf = (checkpoint) => readFileSync(join(checkpoint.path, "model.safetensors"));

export function expectClose(actual, expected, tolerance = 1e-6) {
  expect(actual).toHaveLength(expected.length);
  const isClose = (value, at) => Math.abs(value - expected[at]) <= tolerance;
  expect(actual.map((value, at) => (isClose(value, at) ? expected[at] : value))).toEqual(expected);
}

export async function samplesOf(session, path, samples, length) {
  const file = new DataFile(await localFolder(path));
  const selection = { start: 0, end: await file.measure(), samples, length };
  return loadSamples(file, selection, tokenizerOf(session, tinyModel("olmoe")));
}

export async function someSamples(session, count = 8, length = 32) {
  return (await samplesOf(session, calibrationText(), count, length)).samples;
}

/** Evaluates on the samples that `runStage` uses by default. */
export const judge = (parent, result) =>
  inSession(async (session) =>
    evaluate(session, parent, result, await someSamples(session), new Progress()),
  );

/** Plans, runs and saves one stage, as a worker does but with no cache. */
export async function runStage(input, spec, { samples = undefined, seed = 42 } = {}) {
  const [{ method: name, ...options }] = (await checkRecipe({ model: "m", stages: [spec] })).stages;
  const method = methodNamed(name);
  const plan = await method.plan(input.layout, options, {});
  return inSession(async (session) => {
    const data = samples ?? (await someSamples(session));
    const warnings = [];
    const stage = {
      session,
      input,
      parent: input,
      sources: {},
      seed,
      progress: new Progress(),
      samples: async () => data,
      warn: (message) => warnings.push(message),
      remember: (_name, _role, measure) => measure(),
    };
    const result = await method.run(stage, plan.options);
    const folder = newFolder();
    await saveCheckpoint(session, input, result, folder);
    return { ...result, plan, warnings, output: await Checkpoint.open(folder) };
  });
}
