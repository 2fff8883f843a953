/**
 * Each round r ranks the channels afresh, chooses each layer's shape, prunes, and distils. This
 * turns the paper's M_(r-1) into M_r.
 */
import { unvisitedWarning } from "../../algorithms/calibrate/contribution";
import type { MaskedAxis } from "../../algorithms/pruning/channel-mask";
import { leastDamage } from "../../algorithms/search/integer-program";
import { fullTuning } from "../../algorithms/train/full-tuning";
import { ModelTuning } from "../../algorithms/train/model-tuning";
import type { Checkpoint } from "../../checkpoint/checkpoint";
import { savedRevision } from "../../checkpoint/save-checkpoint";
import { cutRevision } from "../../model/cut";
import { range, sum } from "../../numbers";
import type { Progress } from "../../progress";
import { seedFor } from "../../random";
import type { Stage } from "../../stage/method";
import { within } from "../../stage/savepoints";
import { damageChart, shapeCharts } from "./charts";
import {
  budgetsAt,
  type Choice,
  choicesLeft,
  layersOf,
  totalOf,
  uniformPicks,
  withTopKs,
} from "./choices";
import type { Settings } from "./options";
import { rankChannels, stateCuts } from "./ranking";
import { narrowing, scoreChoices } from "./scoring";

/** Raise the number when what is saved, or what it means, changes. */
const SAVED_ROUND = "round 1";
/**
 * Below this loss a round lowers its learning rate, or the noise of training would outweigh the
 * loss from pruning.
 */
const LOSS_AT_FULL_LEARNING_RATE = 0.1;
const RECOVERY_OPTIONS = { freezeEmbeddings: true };

export interface RoundFigures {
  widths: number[];
  topK: number[];
  /** Each cost is a share of that of the stage's input, in the layers that are searched. */
  left: { parameters: number; active: number; seconds?: number };
  /** The damage is Σ q_lj, for the chosen shapes and for the uniform ones. */
  damage?: { chosen: number; uniform: number };
  steps: number;
  validationLoss?: { before: number; after: number };
}

/** This state is saved once a round has ranked the channels. */
interface Ranked {
  /** The draft is the model with its channels sorted by importance. */
  draft: string;
  /** Each layer and expert lists the positions that its channels had in the stage's input. */
  origins: number[][][];
  states: MaskedAxis[];
  unvisited: number;
  earlier: RoundFigures[];
}

/** Splits the training steps. Later rounds have more to recover, so they get more. */
export function stepsByRound({ steps, rounds }: Pick<Settings, "steps" | "rounds">): number[] {
  const doneAfter = (round: number): number =>
    Math.floor((steps * round * (round + 1)) / (rounds * (rounds + 1)));
  return range(rounds).map((round) => doneAfter(round + 1) - doneAfter(round));
}

async function rank(
  stage: Stage,
  checkpoint: Checkpoint,
  before: Omit<Ranked, "draft"> | undefined,
  settings: Settings,
  progress: Progress,
): Promise<Ranked> {
  const { layout } = checkpoint;
  const context = {
    session: stage.session,
    checkpoint,
    samples: await stage.samples("calibration"),
  };
  const { orders, unvisited } = await rankChannels(context, settings, progress);
  const ofStates = before ? [] : await stateCuts(context, settings);
  const sorts = layersOf(layout).map(({ mlp }, at) => ({
    coupling: mlp.channels,
    kept: { channels: orders[at] },
  }));
  const revision = cutRevision(layout, (name) => checkpoint.tensor(name), [...sorts, ...ofStates]);
  const earlier = before?.earlier ?? [];
  return {
    draft: await stage.intermediates.save(
      checkpoint,
      revision,
      `ranked for round ${earlier.length + 1}`,
    ),
    origins: orders.map((rows, layer) =>
      rows.map((order, row) => order.map((at) => before?.origins[layer][row][at] ?? at)),
    ),
    states:
      before?.states ??
      ofStates.map(({ coupling, kept }) => ({
        module: coupling.module,
        axis: "state",
        length: layout.sizesOf(coupling).state,
        kept: kept.state,
      })),
    unvisited,
    earlier,
  };
}

async function choose(
  stage: Stage,
  { draft, earlier }: Ranked,
  all: Choice[][],
  settings: Settings,
  progress: Progress,
): Promise<{ picked: Choice[]; damage?: RoundFigures["damage"] }> {
  const { layout } = await stage.intermediates.open(draft);
  const choices = choicesLeft(all, layout);
  const budgets = budgetsAt(all, settings, (earlier.length + 1) / settings.rounds);
  const uniform = uniformPicks(choices, budgets);
  const fitsAsItIs = uniform.every((choice, layer) => choice === choices[layer][0]);
  if (settings.search === "uniform" || fitsAsItIs) return { picked: uniform };

  const scores = await scoreChoices(stage, { draft, choices }, settings, progress);
  progress.draw(damageChart(layersOf(layout), choices, scores, settings));
  const limits = budgets.map(([cost, most]) => ({
    costs: choices.map((own) => own.map((choice) => choice[cost] ?? 0)),
    most,
  }));
  // The program minimizes Σ q_lj x_lj within the budgets, with one candidate j for each layer l.
  const places = await leastDamage(scores, limits);
  if (!places)
    throw new Error("The integer program has no answer, though the smallest layers fit.");
  const picked = places.map((place, layer) => choices[layer][place]);
  const damageOf = (some: Choice[]): number =>
    sum(some.map((choice, layer) => scores[layer][choices[layer].indexOf(choice)]));
  return {
    picked,
    damage:
      earlier.length === 0 ? { chosen: damageOf(picked), uniform: damageOf(uniform) } : undefined,
  };
}

/** Trains all the blocks' weights to match the original model's predictions. */
async function recover(
  stage: Stage,
  round: number,
  settings: Settings,
  progress: Progress,
): Promise<{ recovered: Checkpoint; validationLoss?: RoundFigures["validationLoss"] }> {
  const { session, input } = stage;
  const steps = stepsByRound(settings);
  if (steps[round] === 0) return { recovered: input };
  const tuning = await ModelTuning.open(stage, { ...settings, steps: steps[round] });
  const tunable = await fullTuning.open(stage, tuning.model, RECOVERY_OPTIONS);
  const values = await session.trainable(tunable.start(stage.seed));
  const overlays = tunable.overlays(values);
  const [before] = await tuning.lossesOf([[]]);
  const learningRate =
    settings.rate * Math.min(1, Math.sqrt(Math.max(before, 0) / LOSS_AT_FULL_LEARNING_RATE));
  await tuning.train(
    {
      overlays,
      groups: [{ parameters: values, rate: learningRate }],
      recomputeWeights: false,
      earlierSteps: sum(steps.slice(0, round)),
    },
    progress,
    { seed: seedFor(stage.seed, `round ${round}`) },
  );
  const [after] = await tuning.lossesOf([overlays]);
  // A few training steps can do more harm than good, above all where little was pruned.
  if (after >= before) return { recovered: input, validationLoss: { before, after: before } };
  const revision = { layout: input.layout, ...tunable.result(values) };
  return {
    recovered: await savedRevision(session, input, revision, await stage.newFolder()),
    validationLoss: { before, after },
  };
}

export function recoveryValues(layout: Checkpoint["layout"]): number {
  return fullTuning.plan(layout, RECOVERY_OPTIONS).trainedValues;
}

async function finishRound(
  stage: Stage,
  ranked: Ranked,
  all: Choice[][],
  settings: Settings,
  [choosing, recovering]: readonly [() => Progress, () => Progress],
): Promise<{ checkpoint: Checkpoint; standing: Omit<Ranked, "draft"> }> {
  const round = ranked.earlier.length;
  const own: Stage = { ...stage, savepoints: within(stage.savepoints, `round ${round}`) };
  const inSession = <T>(work: (inner: Stage) => Promise<T>): Promise<T> =>
    stage.session.nested((session) => work({ ...own, session }));
  const { picked, damage } = await inSession((inner) =>
    choose(inner, ranked, all, settings, choosing()),
  );

  const sorted = await stage.intermediates.open(ranked.draft);
  const layers = layersOf(sorted.layout);
  const cuts = layers.map((set, layer) => narrowing(set, picked[layer]));
  const { layout, contents } = cutRevision(sorted.layout, (name) => sorted.tensor(name), cuts);
  const revision = { layout: withTopKs(layout, picked), contents };
  const input = await savedRevision(stage.session, sorted, revision, await stage.newFolder());
  const whole = all.map(([first]) => first);
  shapeCharts(layers, whole, picked).forEach(stage.progress.draw);
  const { recovered, validationLoss } = await inSession((inner) =>
    recover({ ...inner, input }, round, settings, recovering()),
  );

  const left = (cost: "parameters" | "active" | "seconds"): number =>
    whole.length > 0 ? totalOf(picked, cost) / totalOf(whole, cost) : 1;
  const figures: RoundFigures = {
    widths: picked.map(({ width }) => width),
    topK: picked.map(({ topK }) => topK),
    left: {
      parameters: left("parameters"),
      active: left("active"),
      ...(settings.latencyShare && { seconds: left("seconds") }),
    },
    damage,
    steps: stepsByRound(settings)[round],
    validationLoss,
  };
  const origins = ranked.origins.map((rows, layer) =>
    rows.map((row) => row.slice(0, picked[layer].width)),
  );
  return {
    checkpoint: recovered,
    standing: { ...ranked, origins, earlier: [...ranked.earlier, figures] },
  };
}

export async function runRounds(
  stage: Stage,
  all: Choice[][],
  settings: Settings,
): Promise<{ checkpoint: Checkpoint } & Omit<Ranked, "draft">> {
  const saved = (await stage.savepoints?.load<Ranked>(SAVED_ROUND))?.value;
  let [checkpoint, standing]: [Checkpoint, Omit<Ranked, "draft">?] = [stage.input, saved];
  for (let round = saved?.earlier.length ?? 0; round < settings.rounds; round++) {
    const part = (start: number, end: number, activity: string) => (): Progress =>
      stage.progress.part(
        (round + start) / settings.rounds,
        (round + end) / settings.rounds,
        `round ${round + 1} of ${settings.rounds}: ${activity}`,
      );
    const [current, before] = [checkpoint, standing];
    const ranked =
      round === saved?.earlier.length
        ? saved
        : await stage.session.nested((session) =>
            rank({ ...stage, session }, current, before, settings, part(0, 0.1, "ranking")()),
          );
    await stage.savepoints?.offer(SAVED_ROUND, ranked);
    const scoringEnd = settings.steps > 0 ? 0.4 : 1;
    ({ checkpoint, standing } = await finishRound(stage, ranked, all, settings, [
      part(0.1, scoringEnd, "scoring"),
      part(scoringEnd, 1, "distilling"),
    ]));
  }
  if (!standing) throw new Error("No round was run.");
  if (standing.unvisited > 0) stage.warn(unvisitedWarning(standing.unvisited));
  return { ...standing, checkpoint };
}
