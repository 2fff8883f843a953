/**
 * Measures damage and latency by shrinking one layer at a time, in a model with sorted channels.
 */
import type { ChannelSet } from "../../algorithms/pruning/channel-sets";
import { sharedAndSaved } from "../../algorithms/search/resume";
import type { Fitness } from "../../algorithms/search/scoreboard";
import { estimationIn, klOfChanges, type ModuleChanges } from "../../algorithms/sensitivity/fisher";
import type { Checkpoint } from "../../checkpoint/checkpoint";
import {
  attributeOverlays,
  type Cut,
  cutOverlays,
  resizingOf,
  tensorsAfter,
} from "../../model/cut";
import type { Model } from "../../model/model";
import { range } from "../../numbers";
import type { Progress } from "../../progress";
import type { Stage } from "../../stage/method";
import { observer, overlay, type Overlay } from "../../tensor/overlay";
import type { Sample } from "../../tensor/sample";
import type { Session } from "../../tensor/session";
import { Tensor } from "../../tensor/tensor";
import { type Choice, layersOf, type Shape } from "./choices";
import type { Settings } from "./options";

/** A layer's latency is the minimum over this many runs. */
const TIMED_RUNS = 5;
/** A candidate that breaks the model has this damage, which is worse than that of any other. */
const BROKEN = 1e3;

/** A peer needs this to score a round's candidates. */
export interface Round {
  draft: string;
  choices: Choice[][];
}

export function narrowing({ mlp }: ChannelSet, { width }: Shape): Cut {
  return { coupling: mlp.channels, kept: { channels: { leading: width } } };
}

function topKOverlays({ mlp }: ChannelSet, { topK }: Shape): Overlay[] {
  return mlp.kind === "experts" ? [overlay.attribute(`${mlp.router.module}.top_k`, topK)] : [];
}

/** Gives the round's model, its samples, and the overlays of each layer's each choice. */
async function openRound(
  stage: Stage,
  { draft, choices }: Round,
  settings: Settings,
): Promise<{ checkpoint: Checkpoint; model: Model; samples: Sample[]; layers: ModuleChanges[] }> {
  const checkpoint = await stage.intermediates.open(draft);
  const { layout } = checkpoint;
  const model = await checkpoint.load(stage.session);
  const samples = (await stage.samples("search")).slice(0, settings.scoreSamples);
  const layers = layersOf(layout).map((set, layer) => {
    const changes = choices[layer]
      .slice(1)
      .map((shape) => [
        ...cutOverlays(layout, (name) => model.parameter(name), [narrowing(set, shape)]),
        ...topKOverlays(set, shape),
      ]);
    return { module: set.mlp.module, changes: [[], ...changes] };
  });
  return { checkpoint, model, samples, layers };
}

/** An allocation holds an index into each layer's choices, and its fitness is its cosine distance. */
export async function cosineDistanceIn(
  stage: Stage,
  round: Round,
  settings: Settings,
): Promise<Fitness> {
  const { session } = stage;
  const {
    checkpoint: { layout },
    model,
    samples,
    layers,
  } = await openRound(stage, round, settings);
  const overlaysOf = (allocation: readonly number[]): Overlay[] =>
    allocation.flatMap((place, layer) => layers[layer].changes[place]);

  const lastStates = observer(layout.architecture.finalNorm, "concatenate", ({ output, mask }) =>
    output.mul(mask.unsqueeze(-1)).flatten().cast("F64"),
  );
  const [reference] = await model.observe(samples, [lastStates]);
  return async (allocations) => {
    const damages: number[] = [];
    for (const allocation of allocations) {
      await session.nested(async (inner) => {
        const [states] = await model
          .in(inner)
          .observe(samples, [lastStates], { overlays: overlaysOf(allocation) });
        const [cosine] = await inner.values(
          states.matmul(reference).div(states.norm(0).mul(reference.norm(0))),
        );
        damages.push(1 - cosine);
      });
    }
    return damages;
  };
}

/** A distance takes a forward pass, so peers share each layer's candidates. */
async function cosineDistances(
  stage: Stage,
  round: Round,
  settings: Settings,
  progress: Progress,
): Promise<number[][]> {
  const { choices } = round;
  const { fitness } = await sharedAndSaved(
    stage,
    round,
    await cosineDistanceIn(stage, round, settings),
  );
  const unchanged = choices.map(() => 0);
  const damage: number[][] = [];
  for (const [layer, own] of choices.entries()) {
    const candidates = range(own.length - 1).map((at) => unchanged.with(layer, at + 1));
    const scores = await fitness(candidates, unchanged);
    damage.push([0, ...scores.map((score) => (Number.isFinite(score) ? score : BROKEN))]);
    progress.report((layer + 1) / choices.length);
  }
  return damage;
}

/** Returns the damage q_lj of each layer l and choice j. */
export async function scoreChoices(
  stage: Stage,
  round: Round,
  settings: Settings,
  progress: Progress,
): Promise<number[][]> {
  if (settings.score === "cosine") return cosineDistances(stage, round, settings, progress);
  const { checkpoint, samples, layers } = await openRound(stage, round, settings);
  const estimation = await estimationIn({ ...stage, input: checkpoint }, "damage", {
    samples,
    progress,
  });
  const curves = await klOfChanges(estimation, layers);
  return curves.map((curve) => curve.map((kl) => Math.min(kl, BROKEN)));
}

async function secondsOf(
  outer: Session,
  checkpoint: Checkpoint,
  set: ChannelSet,
  shape: Shape,
  batch: readonly Sample[],
): Promise<number> {
  const { layout } = checkpoint;
  const model = await checkpoint.load(outer);
  const cut = narrowing(set, shape);
  return outer.nested(async (session) => {
    // The weights are pruned beforehand, or the pruning would be timed too.
    const tensors = tensorsAfter(layout, (name) => model.parameter(name), [cut]);
    const held = await session.keepNamed(Object.fromEntries(tensors));
    const overlays = [
      ...Object.entries(held).map(([name, value]) => overlay.weight(name, value)),
      ...attributeOverlays(resizingOf(layout, cut)),
      ...topKOverlays(set, shape),
    ];
    const timed = observer(set.mlp.module, "sum", (call) => {
      const runs = range(TIMED_RUNS).map(() => {
        const run = Tensor.tuple(Tensor.clock(), call.forward(), Tensor.clock());
        return run.item(2).sub(run.item(0));
      });
      return Tensor.stack(runs).min();
    });
    const [seconds] = await model.in(session).observe(batch, [timed], { overlays });
    return (await session.values(seconds))[0];
  });
}

/** Adds the measured latency to each choice. Layers of the same shape are timed once. */
export async function withSeconds(stage: Stage, all: readonly Choice[][]): Promise<Choice[][]> {
  const { session, input } = stage;
  const samples = await stage.samples("calibration");
  const batch = samples.slice(0, session.batches(samples)[0].samples.length);
  const { device, threads, kernels } = session.description;
  const known = new Map<string, number>();
  const timed: Choice[][] = all.map(() => []);
  for (const [layer, set] of layersOf(input.layout).entries()) {
    for (const choice of all[layer]) {
      const name = `layer seconds 1 ${[device, threads, kernels, set.mlp.kind, set.rows, choice.width, choice.topK].join()}`;
      // The time is cached, so that a later attempt solves the same integer program.
      const seconds =
        known.get(name) ??
        (await stage.remember(name, "calibration", () =>
          secondsOf(session, input, set, choice, batch),
        ));
      known.set(name, seconds);
      timed[layer].push({ ...choice, seconds });
    }
  }
  return timed;
}
