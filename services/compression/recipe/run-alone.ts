/** Runs one stage with no platform, for tests and benchmarks. */
import { tmpdir } from "node:os";
import type { Checkpoint } from "../checkpoint/checkpoint";
import { Progress } from "../progress";
import { LocalStore } from "../stage/local-store";
import type { Stage, StagePlan, StageResult, StageSpec } from "../stage/method";
import { StageRunner } from "../stage/runner";
import type { Savepoints } from "../stage/savepoints";
import type { StageData } from "../stage/store";
import type { Sample } from "../tensor/sample";
import type { Session } from "../tensor/session";
import { methodNamed } from "./methods";
import { checkRecipe } from "./parse";
import { sourceOptions } from "./recipe-sources";

export interface AloneSettings extends Pick<Stage, "validation"> {
  samples: Stage["samples"] | readonly Sample[];
  /** The original model, where `input` is an earlier stage's result. */
  parent?: Checkpoint;
  /** The next stage, which this stage's plan may take into account. */
  next?: StageSpec;
  seed?: number;
  progress?: Progress;
  /** Where the stage may leave files, which its result reads. */
  scratch?: string;
  savepoints?: Savepoints;
  /** Runs on the same samples can share a store, and with it their measurements. */
  store?: LocalStore;
}

/** Plans and runs a stage whose sources are paths, and leaves its result unsaved. */
export async function runAlone(
  session: Session,
  input: Checkpoint,
  spec: StageSpec,
  {
    samples,
    seed = 42,
    progress = new Progress(),
    scratch = tmpdir(),
    savepoints,
    parent = input,
    next,
    validation,
    store = new LocalStore(scratch),
  }: AloneSettings,
): Promise<StageResult & { plan: StagePlan<object>; warnings: string[] }> {
  const { stages } = await checkRecipe({ model: "m", stages: next ? [spec, next] : [spec] });
  const [{ method, ...options }] = stages;
  const data: StageData = {
    validation,
    keyOf: (role) => Promise.resolve({ role }),
    samples: (role, _session, _model, length) =>
      typeof samples === "function" ? samples(role, length) : Promise.resolve(samples),
  };
  const runner = new StageRunner({ store, data, parent: store.add(parent), seed });
  const sources = Object.fromEntries(
    sourceOptions(spec).map(({ option, source }) => [option, source]),
  );
  const inputs = { input: store.add(input), sources };
  const request = await runner.plan(methodNamed(method), options, inputs, stages.at(1));
  const execution = { progress, savepoints: () => savepoints };
  const { result, warnings } = await runner.runUnsaved(request, session, execution, scratch);
  return { ...result, plan: request.plan, warnings };
}
