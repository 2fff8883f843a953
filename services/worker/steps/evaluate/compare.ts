/** Compares a result with the original model, in figures and in the text that each writes. */
import type { Checkpoint } from "../../../compression/checkpoint/checkpoint";
import {
  continuationsChart,
  type Continued,
  continuePrompts,
  promptsFrom,
  promptsOf,
} from "../../../compression/evaluate/continuations";
import { evaluate, type Evaluation } from "../../../compression/evaluate/evaluate";
import { streamCharts } from "../../../compression/evaluate/residual-stream";
import { CLOSENESS, Scorer } from "../../../compression/inference/scorer";
import type { Progress } from "../../../compression/progress";
import { tunedStageOf } from "../../../compression/recipe/damage";
import { methodNamed } from "../../../compression/recipe/methods";
import type { Recipe } from "../../../compression/recipe/schema";
import type { Session } from "../../../compression/tensor/session";
import type { Tensor } from "../../../compression/tensor/tensor";
import type { StepContext } from "../../step-context";

/** Part of the cache key: raise it when the same model and prompts would give other text. */
const CONTINUATIONS_VERSION = 1;
/** Part of the cache key: raise it when the same models and data would give other figures. */
const EVALUATION_VERSION = 5;
/** This many samples are enough to show heavy damage. */
const TUNED_SAMPLES = 32;

export interface Side {
  digest: string;
  checkpoint: Checkpoint;
}

/** The text is cached for each model alone, so that jobs share the original model's text. */
async function continued(
  context: StepContext,
  { digest, checkpoint }: Side,
  session?: Session,
): Promise<Continued> {
  const { storage, data, plan } = context;
  const { prompts: given } = plan.recipe;
  async function write(open: Session): Promise<Continued> {
    const prompts = given
      ? await promptsOf(open, checkpoint, given)
      : promptsFrom((await data.load("evaluation", open, checkpoint)).samples);
    return continuePrompts(open, checkpoint, prompts);
  }
  const key = {
    work: "continue",
    version: CONTINUATIONS_VERSION,
    model: digest,
    prompts: given ?? (await data.cacheKey("evaluation")),
  };
  return (await storage.remember(key, () => (session ? write(session) : context.inSession(write))))
    .value;
}

function rotationsOf({ stages, seed }: Recipe, hiddenSize: number): Tensor[] {
  return stages.flatMap(
    ({ method, ...options }) => methodNamed(method).rotation?.(options, hiddenSize, seed) ?? [],
  );
}

/** Measures what the stages after the last tuning cost, which a comparison with the original cannot show. */
export async function klToTuned(context: StepContext, result: Side): Promise<number | undefined> {
  const { storage, data, plan, outputs, workspace } = context;
  const stage = tunedStageOf(plan);
  if (stage === undefined) return undefined;
  // The first output is that of the preparation.
  const tuned = await storage.artifact(outputs[stage + 1].model);
  const key = {
    work: "divergence",
    version: EVALUATION_VERSION,
    models: [tuned.digest, result.digest],
    data: await data.cacheKey("evaluation"),
  };
  const { value } = await storage.remember(key, () =>
    context.inSession(async (session) => {
      const { samples } = await data.load("evaluation", session, result.checkpoint);
      const reference = await (await workspace.checkpoint(tuned)).load(session);
      const scorer = await Scorer.open(session, reference, samples.slice(0, TUNED_SAMPLES));
      const [scores] = await scorer.score(await result.checkpoint.load(session), [[]], CLOSENESS);
      return scores.kl.perToken;
    }),
  );
  return value;
}

export async function compare(
  context: StepContext,
  parent: Side,
  result: Side,
  progress: Progress,
): Promise<Evaluation> {
  const { storage, data, plan } = context;

  async function drawContinuations(session?: Session): Promise<void> {
    // An offloaded model is read again for each token, so it writes only if the recipe asks.
    const { prompts } = plan.recipe;
    if (prompts ? prompts.length === 0 : context.isOffloaded) return;
    progress.part(0.9, 0.98, "continuing prompts");
    const before = await continued(context, parent, session);
    progress.draw(continuationsChart(before, await continued(context, result, session)));
  }

  const key = {
    work: "evaluate",
    version: EVALUATION_VERSION,
    models: [parent.digest, result.digest],
    data: await data.cacheKey("evaluation"),
  };
  const { value, cached } = await storage.remember(key, () =>
    context.inSession(async (session) => {
      const part = progress.part(0, 0.9, "comparing with the original model");
      const { samples } = await data.load("evaluation", session, result.checkpoint);
      const figures = await evaluate(
        session,
        parent.checkpoint,
        result.checkpoint,
        samples,
        part,
        context.savepoints?.(key),
        rotationsOf(plan.recipe, result.checkpoint.layout.hiddenSize),
      );
      // This session has both models loaded already.
      await drawContinuations(session);
      return figures;
    }),
  );
  if (cached) await drawContinuations();
  streamCharts(value.residualStream).forEach(progress.draw);
  return value;
}
