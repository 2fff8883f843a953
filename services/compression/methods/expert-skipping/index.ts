/**
 * Faster MoE LLM Inference for Extremely Large Models
 * https://aclanthology.org/2026.findings-acl.2140/
 *
 * This method implements the paper's expert skipping and ASET.
 */
import { scoreShare } from "../../algorithms/search/shares";
import type { Bars } from "../../charts";
import { moeLayersOf } from "../../families/architecture";
import { CLOSENESS, closenessOf, Scorer } from "../../inference/scorer";
import type { Layout } from "../../model/layout";
import { withRouting } from "../../model/routing";
import { mean, product, sum } from "../../numbers";
import type { Method, Stage, StageResult } from "../../stage/method";
import { percent } from "../../stage/wording";
import { adaptiveLayers, calibrate, DEFAULT_THETA_MAX } from "./calibrate";
import { countExperts } from "./count";
import { Options, type Settings } from "./options";
import { givenSchedule, onSchedule, plan } from "./plan";
import { findSchedule, flipped, Schedules, scheduleSpace } from "./search";

/** This many held-out samples are enough to show that a search overfitted. */
const REVIEW_SAMPLES = 64;

/** What the review counts on held-out text. */
interface Counted {
  meanK: number;
  expertFlops: { before: number; after: number };
}

function countChart({ architecture }: Layout, counts: number[]): Bars {
  const layers = [...architecture.blocks.entries()].filter(
    ([, { mlp }]) => mlp?.kind === "experts",
  );
  return {
    kind: "bars",
    id: "experts-run",
    title: "Experts per token, by layer",
    x: "Layer",
    y: "Experts",
    categories: layers.map(([block]) => String(block)),
    bars: { Before: moeLayersOf(architecture).map(({ topK }) => topK), After: counts },
  };
}

/** Counts the routed experts' FLOPs per token (Eq. 3). A multiply-add counts as two. */
function expertFlops(layout: Layout, counts: readonly number[]): number {
  const perExpert = moeLayersOf(layout.architecture).map(({ expertTensors }) =>
    sum(expertTensors.map((linear) => product(layout.matrixShape(linear).slice(1)))),
  );
  return Math.round(2 * sum(perExpert.map((weights, layer) => weights * counts[layer])));
}

async function runAset(stage: Stage, settings: Settings): Promise<Omit<StageResult, "contents">> {
  const { layout } = stage.input;
  const { meanK, thetaMin = 0, thetaMax = DEFAULT_THETA_MAX, gamma } = settings;
  const found = meanK === undefined ? undefined : await calibrate(stage, settings, meanK);
  const thresholds = found?.thresholds ?? { thetaMin, thetaMax, gamma };
  if (found) stage.progress.draw(countChart(layout, found.counted.byLayer));
  return {
    layout: withRouting(layout, adaptiveLayers(layout, thresholds, settings)),
    details: { ...thresholds, meanK: found?.counted.meanK },
  };
}

async function runSchedule(
  stage: Stage,
  settings: Settings,
): Promise<Omit<StageResult, "contents">> {
  const { layout } = stage.input;
  const moeLayers = moeLayersOf(layout.architecture);
  const given = givenSchedule(moeLayers, settings);
  const { schedule, details } = given
    ? { schedule: given, details: {} }
    : await findSchedule(stage, scheduleSpace(moeLayers, settings.meanK as number), settings);
  stage.progress.draw(countChart(layout, schedule));
  return {
    layout: onSchedule(layout, schedule, settings),
    details: { schedule, meanK: mean(schedule), ...details },
  };
}

export const expertSkipping: Method<typeof Options, Settings> = {
  name: "expert-skipping",
  version: 2,
  summary:
    "Runs fewer of an MoE's experts per token: with one top-k everywhere, a top-k for each layer, or by the router's confidence. " +
    "It saves time, but no space.",
  options: Options,
  mainOptions: ["meanK", "policy"],
  plan,

  async run(stage, settings) {
    const result = await (settings.policy === "aset" ? runAset : runSchedule)(stage, settings);
    return { ...result, contents: new Map() };
  },

  async assist(stage, settings) {
    const { fitness } = await Schedules.open(stage, settings);
    return (share) => scoreShare(fitness, share);
  },

  /** Counts the experts that the stored result runs, and compares it with a uniform schedule. */
  async review({ session, input, result, heldOut }, settings) {
    const samples = heldOut.slice(0, REVIEW_SAMPLES);
    const moeLayers = moeLayersOf(input.layout.architecture);
    const model = await result.load(session);
    const { meanK, byLayer } = await countExperts(session, model, moeLayers, samples);
    const before = moeLayers.map(({ topK }) => topK);
    const flops = {
      before: expertFlops(input.layout, before),
      after: expertFlops(input.layout, byLayer),
    };
    const counted = { meanK, byLayer, expertFlops: flops };
    if (settings.policy === "uniform") return { heldOut: counted };

    const reference = await input.load(session);
    const scorer = await Scorer.open(session, reference, samples);
    const space = scheduleSpace(moeLayers, settings.meanK ?? meanK);
    const [ofUniform] = await new Schedules(reference, scorer, moeLayers, settings).score(
      [space.uniform()],
      CLOSENESS,
    );
    const [ofResult] = await scorer.score(model, [[]], CLOSENESS);
    const uniform = { meanK: mean(flipped(space, space.uniform())), ...closenessOf(ofUniform) };
    return { heldOut: { ...counted, ...closenessOf(ofResult), uniform } };
  },

  describe(_settings, { meanK, heldOut }: { meanK?: number; heldOut?: Counted }) {
    const run = heldOut?.meanK ?? meanK;
    const experts =
      run === undefined
        ? "fewer experts"
        : `an average of ${Number(run.toFixed(2))} experts per layer`;
    const flops = heldOut?.expertFlops;
    const saved = flops
      ? `${percent(1 - flops.after / flops.before)} of the experts' work`
      : "work";
    return `Made each token run ${experts}. That saves ${saved}, and no space.`;
  },
};
