import { join } from "node:path";
import { Checkpoint } from "../../services/compression/checkpoint/checkpoint";
import { saveCheckpoint } from "../../services/compression/checkpoint/save-checkpoint";
import { DataFile } from "../../services/compression/data/data-file";
import { loadSamples } from "../../services/compression/data/load-samples";
import { tokenizerOf } from "../../services/compression/data/tokenizer";
import { evaluate } from "../../services/compression/evaluate/evaluate";
import { scoredTokens, Scorer } from "../../services/compression/inference/scorer";
import { Progress } from "../../services/compression/progress";
import { methodNamed } from "../../services/compression/recipe/methods";
import { checkRecipe } from "../../services/compression/recipe/parse";
import { runAlone } from "../../services/compression/recipe/run-alone";
import { localFolder } from "../../services/compression/sources/local";
import { Session } from "../../services/compression/tensor/session";
import { Sidecar } from "../../services/compression/tensor/sidecar";
import { calibrationText, fixtures, newFolder } from "./fixtures";
import { tinyModel, weightsOf } from "./models";
import { need, setUpFirst } from "./need";

/** The connection to this Jest worker's sidecar. */
export let sidecar;
setUpFirst(async () => {
  sidecar = new Sidecar((await need("sidecar")).socket);
});
afterAll(() => sidecar?.close());

export const inSession = (work, onUsage = undefined) =>
  Session.run(sidecar, undefined, work, onUsage);
export const inOffloadedSession = (work) =>
  Session.run(sidecar, undefined, work, undefined, { isOffloaded: true });
export const valuesOf = (tensor) => inSession((session) => session.values(tensor));

export async function samplesOf(session, path, samples, length) {
  const file = new DataFile(await localFolder(path));
  const selection = { start: 0, end: await file.measure(), samples, length };
  return loadSamples(file, selection, tokenizerOf(session, tinyModel("olmoe")));
}

const knownSamples = {};

/** Nearly every test reads these, so a file tokenizes each size once. */
export async function someSamples(session, count = 8, length = 32) {
  const size = `${count} x ${length}`;
  knownSamples[size] ??= (await samplesOf(session, calibrationText(), count, length)).samples;
  return [...knownSamples[size]];
}

/** Evaluates on the samples that `runStage` uses by default. */
export const judge = (parent, result, during = inSession) =>
  during(async (session) =>
    evaluate(session, parent, result, await someSamples(session), new Progress()),
  );

export async function savedAgain(input, maxShardBytes = undefined) {
  const folder = newFolder();
  const unchanged = { layout: input.layout, contents: new Map() };
  await inSession((session) => saveCheckpoint(session, input, unchanged, folder, maxShardBytes));
  return Checkpoint.open(folder);
}

/** How far the chosen tokens' logits are from the top ones, in the decoded model with no cache. */
export async function shortfall(session, checkpoint, prompt, made) {
  const model = await checkpoint.load(session);
  const sample = { tokens: Uint32Array.from([...prompt, ...made]), firstScored: prompt.length };
  const { logits, targets } = scoredTokens;
  const gap = logits.max(-1).sub(logits.gather(-1, targets.unsqueeze(1)).flatten());
  const [scores] = await (await Scorer.open(session, model, [sample])).score(model, [[]], { gap });
  return scores.gap.sums[0];
}

/** Plans a first stage that names no source. Planning its filled-in options again must change nothing. */
export async function planStage({ layout }, spec) {
  const [{ method, ...options }] = (await checkRecipe({ model: "m", stages: [spec] })).stages;
  const planOf = (given) => methodNamed(method).plan(layout, given, {}, { isFirst: true });
  const plan = await planOf(options);
  expect((await planOf(plan.options)).options).toEqual(plan.options);
  return plan;
}

/**
 * Runs one stage, and saves its result. A tiny random model learns little that carries over to other
 * text, so training is judged on its own first samples, unless `validation: undefined` is given.
 */
export function runStage(
  input,
  spec,
  { samples = undefined, during = inSession, ...settings } = {},
) {
  return during(async (session) => {
    samples ??= await someSamples(session);
    const result = await runAlone(session, input, spec, {
      samples,
      validation: Array.isArray(samples) ? samples.slice(0, 8) : undefined,
      scratch: fixtures(),
      ...settings,
    });
    const folder = newFolder();
    await saveCheckpoint(session, input, result, folder);
    return { ...result, output: await Checkpoint.open(folder) };
  });
}

/** Keeps every state that it is offered, under its name. */
export function keptSavepoints() {
  const states = new Map();
  return {
    states,
    load: async (name) => states.get(name),
    async offer(name, value, write) {
      const file = write && join(newFolder(), "state");
      await write?.(file);
      states.set(name, { value: structuredClone(value), file });
    },
  };
}

/** Runs a stage until it offers its nth state, and then again from there. Counts the second's offers. */
export async function runInterrupted(input, spec, nth, settings = {}) {
  const kept = keptSavepoints();
  let offers = 0;
  async function offer(...state) {
    await kept.offer(...state);
    if (++offers === nth) throw new Error("Stopped.");
  }
  const savepoints = { ...kept, offer };
  await expect(runStage(input, spec, { ...settings, savepoints })).rejects.toThrow("Stopped.");
  const result = await runStage(input, spec, { ...settings, savepoints });
  return { ...result, laterOffers: offers - nth };
}

/** Runs a stage, and also gives the ids of the charts that it drew. */
export async function runCharted(input, spec, settings = {}) {
  const charts = new Set();
  const progress = new Progress().copiedTo(({ id }) => charts.add(id));
  return { ...(await runStage(input, spec, { ...settings, progress })), charts: [...charts] };
}

export const klOf = async (parent, { output }) => (await judge(parent, output)).kl;
export const isSame = (one, other) => weightsOf(one.output).equals(weightsOf(other.output));
